#include "keller/channel.h"

#include <math.h>
#include <stdio.h>
#include <strings.h>

enum {
    STAT_POWER_UP = 0x80
};

static const struct {
    const char *name;
    enum keller_quantity quantity;
} channels[KELLER_CHANNELS] = {
    {"CH0", KELLER_PRESSURE},      {"P1", KELLER_PRESSURE},       {"P2", KELLER_PRESSURE},
    {"T", KELLER_TEMPERATURE},     {"TOB1", KELLER_TEMPERATURE},  {"TOB2", KELLER_TEMPERATURE},
    {"CH6", KELLER_PRESSURE},      {"CH7", KELLER_PRESSURE},      {"CH8", KELLER_PLAIN_NUMBER},
    {"CH9", KELLER_PLAIN_NUMBER},  {"ConTc", KELLER_CONDUCTANCE}, {"ConRaw", KELLER_CONDUCTANCE},
    {"CH12", KELLER_PLAIN_NUMBER}, {"CH13", KELLER_PLAIN_NUMBER}, {"CH14", KELLER_PLAIN_NUMBER},
    {"CH15", KELLER_PLAIN_NUMBER},
};

const char *keller_channel_name(unsigned channel)
{
    return channels[channel].name;
}

enum keller_quantity keller_channel_quantity(unsigned channel)
{
    return channels[channel].quantity;
}

const char *keller_channel_unit(unsigned channel)
{
    static const char *const units[] = {"", "bar", "C", "mS/cm"};
    return units[channels[channel].quantity];
}

bool keller_unit_is_known(const struct keller_family *family, unsigned channel)
{
    if (channel == KELLER_MINIMUM || channel == KELLER_MAXIMUM)
        return family && keller_has_channel(family->fixed_channels, channel);
    return channels[channel].quantity != KELLER_PLAIN_NUMBER;
}

int keller_channel_named(const char *name)
{
    for (int channel = 0; channel < KELLER_CHANNELS; channel++) {
        char numbered[16];
        snprintf(numbered, sizeof numbered, "CH%d", channel);
        if (strcasecmp(name, channels[channel].name) == 0 || strcasecmp(name, numbered) == 0 ||
            strcasecmp(name, numbered + 2) == 0)
            return channel;
    }
    return -1;
}

enum keller_quality keller_judge(const struct keller_family *family, unsigned channel, float value,
                                 uint8_t stat)
{
    unsigned own_bit = channel <= KELLER_TOB2 ? 1U << channel : 0;
    if (stat & STAT_POWER_UP)
        return KELLER_POWER_UP;
    if (value > KELLER_OVERFLOW_FROM)
        return KELLER_OVER_RANGE;
    if (value < -KELLER_OVERFLOW_FROM)
        return KELLER_UNDER_RANGE;
    /* Before firmware 10.40 a failed channel gives an ordinary number: only STAT tells. */
    if (stat & (own_bit | family->also_spoiled_by[channel]))
        return KELLER_CHANNEL_ERROR;
    return isnan(value) ? KELLER_INACTIVE : KELLER_GOOD;
}

const char *keller_quality_text(enum keller_quality quality)
{
    static const char *const texts[] = {
        "good",         "inactive",   "not read yet", "stale",
        "device error", "over range", "under range",  "power-up mode",
    };
    return texts[quality];
}
