/*
 * The kinds of device that can be simulated. Written from KELLER's documents and on purpose not
 * from keller/family.c, so that one mistake does not hide in both.
 */
#ifndef KELLER_SIM_MODEL_H
#define KELLER_SIM_MODEL_H

#include "keller/family.h"

enum sim_trait {
    SIM_F30 = 1 << 0,
    SIM_F32 = 1 << 1,
    SIM_F74 = 1 << 2,
    SIM_F100 = 1 << 3,  /* index 2 */
    SIM_F101 = 1 << 4,  /* and F100 with every index */
    SIM_MARKS = 1 << 5, /* a bad channel reads NaN or Inf, not only a STAT bit */
    SIM_SETPOINT = 1 << 6,
    SIM_NEGATED_SETPOINT = 1 << 7,
    SIM_SLEEPS = 1 << 8,
    SIM_CTD = 1 << 9,
    SIM_CONDUCTIVITY = 1 << 10,
    SIM_MIN_MAX = 1 << 11,
    SIM_ANALOGUE_OUTPUT = 1 << 12,
    SIM_LAZY_OUTPUT = 1 << 13, /* its scaling follows only after F95 command 4 */
    SIM_MUTE_F66 = 1 << 14,    /* answers F66 with 0 */
    SIM_RESTARTS_ON_UART = 1 << 15,
    SIM_FOREIGN = 1 << 16,  /* plain Modbus RTU, from another maker */
    SIM_F33_ONLY = 1 << 17, /* it has F100 with every index, but no F101 */
};

struct sim_model {
    const char *name;
    const char *summary;
    struct keller_identity identity;
    unsigned traits;
    uint8_t last_channel;
    uint8_t last_coefficient;
    uint8_t last_config_byte;
    uint64_t missing_bytes; /* bit n: F32 and F33 refuse byte n, though it is not past the last */
    uint64_t locked_bytes;  /* F33 refuses it, though other firmware takes it */
    uint16_t zero_commands;
    uint16_t pages; /* of logger memory */

    unsigned f3_limit;
    const struct keller_range *f3_registers;

    /* At 9600 and at 115200 baud. */
    unsigned t1_us[2];
    unsigned gap_us[2];
};

/* NULL after the last, or for an unknown name. */
const struct sim_model *sim_model_at(size_t index);
const struct sim_model *sim_model_named(const char *name);

#endif
