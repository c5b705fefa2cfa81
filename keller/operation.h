/*
 * Any change to a device, as data, so that it can be queued, logged, and sent to another process.
 * Whoever carries one out examines it first, and applies it only if that shows it to be needed.
 */
#ifndef KELLER_OPERATION_H
#define KELLER_OPERATION_H

#include "keller/logger.h"
#include "keller/text.h"

enum keller_operation_kind {
    KELLER_SET_COEFFICIENT, /* `number` to `value` */
    KELLER_SET_BITS,        /* those of `mask` in configuration byte `number`, as in `value` */
    KELLER_ZERO,            /* F95 command `number`, with `value` as its setpoint */
    KELLER_MOVE,            /* to address `number` */
    KELLER_SET_CTD,         /* F0 index `number` to `value` */
    KELLER_SET_CLOCK,       /* to `value` */
    KELLER_START_RECORDING, /* `recording`; frees the memory if `number` is 1 */
    KELLER_STOP_RECORDING,
    KELLER_WRITE_TEXT, /* `text`, `number` bytes into the text pages */
    KELLER_OPERATION_KINDS,
};

enum {
    KELLER_TEXT_PIECE = 8
};

struct keller_operation {
    enum keller_operation_kind kind;
    uint16_t number;
    uint8_t mask;
    double value;
    union {
        struct keller_recording recording;
        struct {
            struct keller_memory memory;
            uint8_t count;
            uint8_t bytes[KELLER_TEXT_PIECE];
        } text;
    };
};

/* What the device holds before an operation. */
struct keller_finding {
    double old_value;      /* NaN where there is no such thing */
    bool is_needed;        /* false if it holds the new value already */
    const char *objection; /* why the operation must not be applied; NULL if it may be */
    bool blames_value;     /* the objection is to the new value, not to the device's state */
};

/* Whether a logger has to have been awake for its family's `warm_up_ms` before either step. */
bool keller_needs_warm_up(const struct keller_operation *operation);

/* Reads, and changes nothing. `finding` counts on KELLER_OK. */
enum keller_status keller_examine(struct keller_device *device,
                                  const struct keller_operation *operation,
                                  struct keller_finding *finding);

/*
 * With the contract of the function in change.h or logger.h that does the work. It never waits, so
 * a recording is started by keller_order_recording().
 */
enum keller_status keller_apply(struct keller_device *device,
                                const struct keller_operation *operation,
                                const struct keller_finding *finding);

/* As "P1_offset, old value 0, new value 1". */
void keller_append_operation(struct keller_text *text, const struct keller_operation *operation,
                             double old_value);

#endif
