/* Which part of an FC3 request goes to the device as native F3, and in which frames. */
#ifndef MAPPING_NATIVE_H
#define MAPPING_NATIVE_H

#include "mapping/read.h"

struct native_frame {
    uint16_t first;
    uint16_t count;
};

/* All zeros is a plan with nothing to send. */
struct native_plan {
    const struct keller_family *family;
    bool verbatim;   /* one frame, as asked: the device's exception is the answer too */
    bool is_sparing; /* only for what memory cannot hold */
    uint32_t first;
    uint32_t next;
    uint32_t end;
};

/* False if no part of the request is native. `count` is 1 to MAP_MAX_READ. */
bool native_plan_start(struct native_plan *plan, const struct keller_family *family,
                       const struct map_options *options, uint16_t first, uint16_t count);

/* For a read from memory: the registers that only the device can give. */
bool native_plan_start_unremembered(struct native_plan *plan, const struct keller_family *family,
                                    uint16_t first, uint16_t count);

/* The next frame to send, or false if there is none. It stays next until it is done. */
bool native_plan_peek(const struct native_plan *plan, struct native_frame *frame);
void native_plan_done(struct native_plan *plan, struct native_frame frame);

/* The shortest frame that a device takes for this register. */
struct native_frame native_frame_around(uint32_t address);

/* Whether the request touches measured values. */
bool native_plan_has_channels(const struct native_plan *plan);

#endif
