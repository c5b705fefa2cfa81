/* How a simulated device answers a request that is intact and meant for it. */
#ifndef KELLER_SIM_ANSWER_H
#define KELLER_SIM_ANSWER_H

#include "keller/frame.h"
#include "keller/sim/device.h"

struct sim_call {
    struct sim_device *device;
    int64_t now;
    uint8_t function;
    const uint8_t *data;
    size_t length;

    uint8_t *reply; /* room for KELLER_MAX_REPLY_DATA */
    size_t reply_length;
};

/* Each of these returns 0, having filled in the reply, or an exception code. */
uint8_t sim_answer_native(struct sim_call *call);
uint8_t sim_answer_modbus(struct sim_call *call);
uint8_t sim_answer_foreign(struct sim_call *call, unsigned first, unsigned count);

/* By its quirks. The wire has been silent from `quiet_since` until this frame. */
bool sim_withholds_exception(const struct sim_device *device, uint8_t code);
bool sim_misses_frame(struct sim_device *device, int64_t now, int64_t quiet_since, bool is_modbus);

/* Whether the device takes this function code for Modbus, with its order of CRC bytes. */
bool sim_takes_as_modbus(const struct sim_device *device, uint8_t function);

/* Data bytes in a request with this KELLER function code; -1 if there is no such function. */
int sim_request_length(uint8_t function);

/* The reply of the functions that write: a single 0. */
uint8_t sim_acknowledge(struct sim_call *call);

#endif
