/* One simulated device: what it stores and what it measures. No I/O, and no clock of its own. */
#ifndef KELLER_SIM_DEVICE_H
#define KELLER_SIM_DEVICE_H

#include "keller/sim/model.h"

enum {
    SIM_FOREIGN_REGISTERS = 100,
    SIM_CTD_INDEXES = 40,
    SIM_CONFIG_UART = 10,
    SIM_CONFIG_ADDRESS = 13,
};

/* Shares are in percent of the replies. */
struct sim_faults {
    bool dead;
    bool noisy; /* 00 before and FF after each reply */
    double dropped;
    double corrupted;
    double cut;
    double in_pieces;
    double late;
    double late_min_ms;
    double late_max_ms;
    int muted_function; /* carried out once without a reply; -1 for none */
};

struct sim_device {
    const struct sim_model *model;
    uint8_t address;
    uint32_t serial;
    unsigned baud;
    double t1_ms; /* negative: the model's */

    bool initialised;
    int64_t woke_at;
    int64_t awake_until;
    int64_t busy_until; /* replies leave in the order of their requests */

    uint8_t config[KELLER_CONFIG_BYTES];
    float coefficients[KELLER_COEFFICIENTS];
    float output_scaling[2]; /* the offset and gain in effect */
    uint8_t ctd[SIM_CTD_INDEXES][4];
    uint16_t foreign_registers[SIM_FOREIGN_REGISTERS];
    struct sim_recorder *recorder; /* NULL unless it is a logger */

    uint16_t fixed_channels; /* these measure `fixed_values`; the others move */
    float fixed_values[KELLER_CHANNELS];
    bool stamps_values;
    uint8_t forced_stat;

    struct sim_faults faults;
    uint32_t requests[256]; /* by function code */
};

/* As it leaves the factory. NULL if out of memory. */
struct sim_device *sim_device_new(const struct sim_model *model, uint8_t address, unsigned baud,
                                  int64_t now);
void sim_device_free(struct sim_device *device);

void sim_device_power_up(struct sim_device *device);

static inline bool sim_has(const struct sim_device *device, enum sim_trait trait)
{
    return (device->model->traits & trait) != 0;
}

uint16_t sim_active_channels(const struct sim_device *device);

/* What the channel measures at `seconds`, after offset and gain, before any check. */
float sim_measure(const struct sim_device *device, unsigned channel, double seconds);

/* What the device reports for the channel, and its STAT byte. */
float sim_report(const struct sim_device *device, unsigned channel, int64_t now);
uint8_t sim_stat(const struct sim_device *device, int64_t now);

/* As F74 and the 32-bit registers have it. */
int32_t sim_report_integer(const struct sim_device *device, unsigned channel, int64_t now);

/* The coefficient with the channel's offset. */
unsigned sim_offset_coefficient(unsigned channel);

#endif
