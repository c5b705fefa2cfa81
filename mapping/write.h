/* Turns a Modbus write into changes to a device, or refuses it whole. */
#ifndef MAPPING_WRITE_H
#define MAPPING_WRITE_H

#include "keller/operation.h"
#include "mapping/encoding.h"
#include "mapping/snapshot.h"
#include "mapping/table.h"

enum change_kind {
    CHANGE_COEFFICIENT,
    CHANGE_SETTING,
    CHANGE_ZERO,
};

struct change {
    enum change_kind kind;
    uint8_t number; /* of the coefficient, configuration byte or F95 command */
    float value;
};

struct write_plan {
    size_t count;
    struct change changes[MAP_MAX_WRITE];
    const char *refusal; /* why not, in words */
};

/* `device` has been identified. `count` is 1 to MAP_MAX_WRITE. */
enum map_exception map_plan_write(const struct snapshot *device, enum word_order order,
                                  uint16_t first, uint16_t count, const uint16_t *registers,
                                  struct write_plan *plan);

/* What the device is to do for it. */
struct keller_operation operation_for(const struct change *change);

/* Whether a client may write this value of a device of this family. */
bool map_is_writable(const struct keller_family *family, unsigned features,
                     const struct map_value *value);

#endif
