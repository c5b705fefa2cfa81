#include "keller/sim/device.h"

#include "keller/bytes.h"
#include "keller/channel.h"
#include "keller/clock.h"
#include "keller/sim/recorder.h"

#include <math.h>
#include <stdlib.h>

#define CTD_START_UP (1500 * KELLER_MS)

/* A stamped value is a tag plus this many steps of 10 ms as its fraction. */
#define STAMP_STEPS 65536

static void set_factory_coefficients(struct sim_device *device)
{
    static const struct {
        uint8_t number;
        float value;
    } factory[] = {
        {53, 0},  {64, 0},   {65, 1},   {66, 0},  {67, 1},       {68, 0},  {69, 1},
        {70, 0},  {71, 1},   {72, 0},   {74, 0},  {76, 0},       {80, 0},  {81, 10},
        {82, 0},  {83, 2},   {84, -10}, {85, 80}, {86, -10},     {87, 80}, {88, -10},
        {89, 80}, {90, -10}, {91, 10},  {92, 0},  {93, 10},      {94, 4},  {95, 20},
        {121, 1}, {122, 1},  {123, 1},  {124, 1}, {126, 0.022F}, {127, 1},
    };
    for (size_t i = 0; i < KELLER_COEFFICIENTS; i++)
        device->coefficients[i] = i >= 96 ? 0 : keller_float_of(UINT32_MAX);
    for (size_t i = 0; i < KELLER_COUNT(factory); i++) {
        unsigned number = factory[i].number;
        bool is_output = number == 68 || number == 69 || (number >= 92 && number <= 95);
        if (!is_output || sim_has(device, SIM_ANALOGUE_OUTPUT))
            device->coefficients[number] = factory[i].value;
    }
    device->output_scaling[1] = 1;
}

static void set_factory_config(struct sim_device *device)
{
    uint8_t *config = device->config;
    config[0] = 0x02;
    config[1] = sim_has(device, SIM_CONDUCTIVITY) ? 0x98 : 0x10;
    config[3] = sim_has(device, SIM_F101) ? 10 : 0;
    config[4] = 0x03;
    config[7] = config[11] = 0x15;
    config[9] = sim_has(device, SIM_ANALOGUE_OUTPUT) ? 0x11 : 0;
    config[SIM_CONFIG_UART] = device->baud == 115200;
    config[SIM_CONFIG_ADDRESS] = device->address;
    config[14] = 0xF2;
    config[15] = 5;
    config[25] = 35;
    config[26] = 18;
    config[28] = config[32] = 1;
    config[31] = 4;
}

static void set_factory_ctd(struct sim_device *device)
{
    device->ctd[25][0] = 2;
    memcpy(device->ctd[28], (const uint8_t[]){0, 0x40, 0xE2, 0x01}, 4); /* probe 123456 */
    for (unsigned index = 31; index < SIM_CTD_INDEXES; index++)
        keller_put_float(device->ctd[index], index == 32 ? 0 : index == 38 ? 0.0225F : 1);
}

struct sim_device *sim_device_new(const struct sim_model *model, uint8_t address, unsigned baud,
                                  int64_t now)
{
    struct sim_device *device = malloc(sizeof *device);
    if (!device)
        return NULL;
    *device = (struct sim_device){
        .model = model,
        .address = address,
        .serial = 100000U + address,
        .baud = baud,
        .t1_ms = -1,
        .faults = {.late_min_ms = 100, .late_max_ms = 450, .muted_function = -1},
    };
    set_factory_coefficients(device);
    set_factory_config(device);
    set_factory_ctd(device);
    for (unsigned i = 0; i < SIM_FOREIGN_REGISTERS; i++)
        device->foreign_registers[i] = (uint16_t)(1000 + i);
    if (model->pages > 0 && !sim_recorder_install(device, now)) {
        free(device);
        return NULL;
    }
    return device;
}

void sim_device_free(struct sim_device *device)
{
    if (device)
        free(device->recorder);
    free(device);
}

void sim_device_power_up(struct sim_device *device)
{
    device->initialised = false;
    if (sim_has(device, SIM_F101))
        device->baud = device->config[SIM_CONFIG_UART] & 0x0F ? 115200 : 9600;
}

uint16_t sim_active_channels(const struct sim_device *device)
{
    unsigned channels = (device->config[0] | device->config[1]) & 0x3FU;
    if (device->config[2] != 0)
        channels |= 1U << KELLER_CH0;
    if (sim_has(device, SIM_MIN_MAX))
        channels |= 3U << KELLER_MINIMUM;
    if (sim_has(device, SIM_CTD) || (device->config[1] & 0x80))
        channels |= 3U << KELLER_CONDUCTIVITY | 1U << KELLER_T;
    return (uint16_t)channels;
}

unsigned sim_offset_coefficient(unsigned channel)
{
    static const uint8_t offsets[] = {70, 64, 66, 72, 74, 76};
    return offsets[channel];
}

/* Slow waves that differ by address, so that a mix-up shows on a trend. */
static double sensed(const struct sim_device *device, unsigned channel, double seconds)
{
    if (keller_has_channel(device->fixed_channels, channel))
        return (double)device->fixed_values[channel];
    double wave = sin(seconds / (17 + 3 * (device->address % 5)) + device->address) +
                  0.15 * sin(seconds / 1.7 + channel);
    double level = 1 + 0.25 * (device->address % 32);
    switch (channel) {
    case KELLER_P1:
        return level + 0.1 * wave;
    case KELLER_P2:
        return 0.96 + 0.002 * wave;
    case KELLER_MINIMUM:
        return level - 0.115;
    case KELLER_MAXIMUM:
        return level + 0.115;
    case KELLER_CONDUCTIVITY:
    case KELLER_CONDUCTIVITY_RAW:
        return 1.413 - 0.1 * (channel - KELLER_CONDUCTIVITY) + 0.01 * wave;
    default:
        return 18 + channel + 0.4 * sin(seconds / 40 + device->address);
    }
}

static float adjusted(const struct sim_device *device, unsigned channel, double value)
{
    if (channel > KELLER_TOB2)
        return (float)value;
    const float *offset = &device->coefficients[sim_offset_coefficient(channel)];
    return (float)value * (channel <= KELLER_P2 ? offset[1] : 1) + offset[0];
}

float sim_measure(const struct sim_device *device, unsigned channel, double seconds)
{
    if (device->stamps_values)
        return (float)((device->address % 16 * KELLER_CHANNELS + channel) +
                       fmod(floor(seconds * 100), STAMP_STEPS) / STAMP_STEPS);
    if (channel != KELLER_CH0 || keller_has_channel(device->fixed_channels, channel))
        return adjusted(device, channel, sensed(device, channel, seconds));
    return adjusted(device, channel,
                    (double)(adjusted(device, KELLER_P1, sensed(device, KELLER_P1, seconds)) -
                             adjusted(device, KELLER_P2, sensed(device, KELLER_P2, seconds))));
}

static double seconds_of(int64_t now)
{
    return (double)now / KELLER_SECOND;
}

/* 1 or -1 where the sensor is more than a tenth of its span beyond its range. */
static int overrange(const struct sim_device *device, unsigned channel)
{
    if (channel < KELLER_P1 || channel > KELLER_TOB2 ||
        !keller_has_channel(device->fixed_channels, channel))
        return 0;
    const float *range = &device->coefficients[78 + 2 * channel];
    float margin = (range[1] - range[0]) / 10;
    float value = device->fixed_values[channel];
    return (value > range[1] + margin) - (value < range[0] - margin);
}

uint8_t sim_stat(const struct sim_device *device, int64_t now)
{
    unsigned stat = device->forced_stat;
    for (unsigned channel = KELLER_P1; channel <= KELLER_TOB2; channel++)
        if (overrange(device, channel) != 0)
            stat |= 1U << channel;
    if (sim_has(device, SIM_CTD) && now - device->woke_at < CTD_START_UP)
        stat |= 0x40;
    return (uint8_t)stat;
}

float sim_report(const struct sim_device *device, unsigned channel, int64_t now)
{
    if (sim_has(device, SIM_MARKS)) {
        if (overrange(device, channel) != 0)
            return (float)overrange(device, channel) * INFINITY;
        if (!keller_has_channel(sim_active_channels(device), channel) ||
            (channel <= KELLER_TOB2 && keller_has_channel(device->forced_stat, channel)))
            return keller_float_of(UINT32_MAX);
    }
    return sim_measure(device, channel, seconds_of(now));
}

int32_t sim_report_integer(const struct sim_device *device, unsigned channel, int64_t now)
{
    double value = (double)sim_report(device, channel, now) * (channel >= KELLER_T ? 100 : 1e5);
    if (!(value < INT32_MAX))
        return INT32_MAX;
    return value > INT32_MIN ? (int32_t)lround(value) : INT32_MIN;
}
