/* What a device measures, and whether a reading can be trusted. */
#ifndef KELLER_CHANNEL_H
#define KELLER_CHANNEL_H

#include "keller/family.h"
#include "keller/text.h"

enum keller_channel {
    KELLER_CH0,
    KELLER_P1,
    KELLER_P2,
    KELLER_T,
    KELLER_TOB1,
    KELLER_TOB2,
    KELLER_MINIMUM,
    KELLER_MAXIMUM,
    KELLER_CONDUCTIVITY = 10, /* compensated to 25 degrees C */
    KELLER_CONDUCTIVITY_RAW,
};

enum keller_quantity {
    KELLER_PLAIN_NUMBER,
    KELLER_PRESSURE,
    KELLER_TEMPERATURE,
    KELLER_CONDUCTANCE,
};

/* The numbers are those of the quality registers. */
enum keller_quality {
    KELLER_GOOD,
    KELLER_INACTIVE,
    KELLER_NOT_READ,
    KELLER_STALE,
    KELLER_CHANNEL_ERROR,
    KELLER_OVER_RANGE,
    KELLER_UNDER_RANGE,
    KELLER_POWER_UP,
};

/* Loggers mark an overflow with about 1e12; nothing real comes near this. */
#define KELLER_OVERFLOW_FROM 9e10F

/* `channel` is below KELLER_CHANNELS. */
const char *keller_channel_name(unsigned channel);
enum keller_quantity keller_channel_quantity(unsigned channel);

/* The unit that devices report in: "bar", "C", "mS/cm", or "" where it is not known. */
const char *keller_channel_unit(unsigned channel);

/* Whether the three functions above hold for this family; with NULL, for most. */
bool keller_unit_is_known(const struct keller_family *family, unsigned channel);

/* What a channel is on one device. Where that is not known, it has a number and no unit. */
struct keller_meaning {
    const char *name;
    const char *unit;
    enum keller_quantity quantity;
};

/*
 * Bit n of `ch0_modes`: CH0 may be what CFG_CH0 = n makes it; 0 if nothing is known. `family` is
 * NULL for a device that has not been identified.
 */
struct keller_meaning keller_meaning_of(const struct keller_family *family, uint16_t ch0_modes,
                                        unsigned channel);

/* As "P1, TOB1", by the names that they have on this family. */
void keller_append_channels(struct keller_text *text, const struct keller_family *family,
                            unsigned mask);

/* By name in any letter case, or by number. Returns -1 if there is none. */
int keller_channel_named(const char *name);

static inline bool keller_has_channel(unsigned mask, unsigned channel)
{
    return (mask >> channel & 1) != 0;
}

/*
 * Judges a value by itself and by the STAT byte that came with it, in which a fault spoils whatever
 * depends on it too. Never "not read" or "stale". `ch0_modes` is as for keller_meaning_of().
 */
enum keller_quality keller_judge_in_modes(const struct keller_family *family, uint16_t ch0_modes,
                                          unsigned channel, float value, uint8_t stat);

/* The same where CFG_CH0 is not known, so that CH0 may depend on anything. */
enum keller_quality keller_judge(const struct keller_family *family, unsigned channel, float value,
                                 uint8_t stat);

const char *keller_quality_text(enum keller_quality quality);

#endif
