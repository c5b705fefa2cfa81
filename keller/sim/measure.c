/* What a simulated device senses, and what it makes of that. */
#include "keller/sim/device.h"

#include "keller/bytes.h"
#include "keller/channel.h"
#include "keller/clock.h"

#include <math.h>

#define CTD_START_UP (1500 * KELLER_MS)
#define FIRST_MEASUREMENT KELLER_SECOND

/* A stamped value is a tag plus this many steps of 10 ms as its fraction. */
#define STAMP_STEPS 65536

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

static unsigned offset_coefficient(unsigned channel)
{
    static const uint8_t offsets[] = {70, 64, 66, 72, 74, 76};
    return offsets[channel];
}

/* A LEX keeps its zero points apart from its calibration. */
unsigned sim_zero_coefficient(const struct sim_device *device, unsigned channel)
{
    bool is_apart = sim_has(device, SIM_MIN_MAX) && (channel == KELLER_P1 || channel == KELLER_P2);
    return is_apart ? 51 + channel : offset_coefficient(channel);
}

/* Slow waves that differ by address, so that a mix-up shows on a trend. */
static double waves(const struct sim_device *device, unsigned channel, double seconds)
{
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

static double sensed(const struct sim_device *device, const struct sim_fixed *fixed,
                     unsigned channel, double seconds)
{
    if (keller_has_channel(fixed->channels, channel))
        return (double)fixed->values[channel];
    return (device->sense ? device->sense : waves)(device, channel, seconds);
}

static float adjusted(const struct sim_device *device, unsigned channel, double value)
{
    if (channel > KELLER_TOB2)
        return (float)value;
    const float *offset = &device->coefficients[offset_coefficient(channel)];
    const float *zero = &device->coefficients[sim_zero_coefficient(device, channel)];
    float calibrated = (float)value * (channel <= KELLER_P2 ? offset[1] : 1) + offset[0];
    return zero == offset ? calibrated : calibrated + *zero;
}

static float root(float pressure)
{
    return pressure > 0 ? sqrtf(pressure) : 0;
}

/* The modes that need parameters from elsewhere give P1 as it is. */
static float computed(unsigned mode, float p1, float p2, float temperature)
{
    const float results[] = {p1 - p2,        p1 - p2, p2 - p1, root(p1),   root(p2), root(p1 - p2),
                             root(p2 - p1),  p1,      p1,      p1,         p1,       fabsf(p1),
                             fabsf(p1 - p2), p1 - p2, p1,      temperature};
    return results[mode % KELLER_COUNT(results)];
}

static float measure(const struct sim_device *device, const struct sim_fixed *fixed,
                     unsigned channel, double seconds)
{
    if (device->stamps_values)
        return (float)((device->address % 16 * KELLER_CHANNELS + channel) +
                       fmod(floor(seconds * 100), STAMP_STEPS) / STAMP_STEPS);
    if (channel != KELLER_CH0 || keller_has_channel(fixed->channels, channel))
        return adjusted(device, channel, sensed(device, fixed, channel, seconds));
    float p1 = adjusted(device, KELLER_P1, sensed(device, fixed, KELLER_P1, seconds));
    float p2 = adjusted(device, KELLER_P2, sensed(device, fixed, KELLER_P2, seconds));
    float t = adjusted(device, KELLER_T, sensed(device, fixed, KELLER_T, seconds));
    return adjusted(device, channel, (double)computed(device->config[2], p1, p2, t));
}

float sim_measure(const struct sim_device *device, unsigned channel, double seconds)
{
    return measure(device, &device->fixed, channel, seconds);
}

static bool is_warming_up(const struct sim_device *device, int64_t now)
{
    return sim_has(device, SIM_SLEEPS) && now - device->woke_at < FIRST_MEASUREMENT;
}

int64_t sim_measured_at(const struct sim_device *device, int64_t now)
{
    if (sim_has(device, SIM_SLEEPS) && now > device->awake_until)
        return keller_max(device->awake_until, device->sleep.began_at);
    return is_warming_up(device, now) ? device->sleep.began_at : now;
}

static const struct sim_fixed *fixed_when_measured(const struct sim_device *device, int64_t now)
{
    bool is_old = now > device->awake_until ? device->sleep.is_asleep : is_warming_up(device, now);
    return is_old ? &device->sleep.fixed : &device->fixed;
}

float sim_latest(const struct sim_device *device, unsigned channel, int64_t now)
{
    return measure(device, fixed_when_measured(device, now), channel,
                   (double)sim_measured_at(device, now) / KELLER_SECOND);
}

/* 1 or -1 where the sensor is more than a tenth of its span beyond its range. */
static int overrange(const struct sim_device *device, unsigned channel, int64_t now)
{
    const struct sim_fixed *fixed = fixed_when_measured(device, now);
    if (channel < KELLER_P1 || channel > KELLER_TOB2 ||
        !keller_has_channel(fixed->channels, channel))
        return 0;
    const float *range = &device->coefficients[78 + 2 * channel];
    float margin = (range[1] - range[0]) / 10;
    float value = fixed->values[channel];
    return (value > range[1] + margin) - (value < range[0] - margin);
}

uint8_t sim_stat(const struct sim_device *device, int64_t now)
{
    unsigned stat = device->forced_stat;
    for (unsigned channel = KELLER_P1; channel <= KELLER_TOB2; channel++)
        if (overrange(device, channel, now) != 0)
            stat |= 1U << channel;
    if (sim_has(device, SIM_CTD) && now - device->woke_at < CTD_START_UP)
        stat |= 0x40;
    return (uint8_t)stat;
}

/* The STAT bits of the channels that this one is made from. */
static unsigned inputs_of(const struct sim_device *device, unsigned channel)
{
    static const uint8_t of_ch0[16] = {0x36, 0x36, 0x36, 0x12, 0x24, 0x36, 0x36, 0x1A,
                                       0x1A, 0x12, 0x12, 0x12, 0x36, 0x36, 0x12, 0x08};
    static const uint8_t inputs[KELLER_CHANNELS] = {[KELLER_P1] = 0x10, [KELLER_P2] = 0x20};
    return channel == KELLER_CH0 ? of_ch0[device->config[2] % 16] : inputs[channel];
}

float sim_report(const struct sim_device *device, unsigned channel, int64_t now)
{
    if (sim_has(device, SIM_MARKS)) {
        if (overrange(device, channel, now) != 0)
            return (float)overrange(device, channel, now) * INFINITY;
        if (!keller_has_channel(sim_active_channels(device), channel) ||
            (sim_stat(device, now) & inputs_of(device, channel)) ||
            (channel <= KELLER_TOB2 && keller_has_channel(device->forced_stat, channel)))
            return keller_float_of(UINT32_MAX);
    }
    return sim_latest(device, channel, now);
}

int32_t sim_report_integer(const struct sim_device *device, unsigned channel, int64_t now)
{
    double value = (double)sim_report(device, channel, now) * (channel >= KELLER_T ? 100 : 1e5);
    if (!(value < INT32_MAX))
        return INT32_MAX;
    return value > INT32_MIN ? (int32_t)lround(value) : INT32_MIN;
}
