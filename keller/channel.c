#include "keller/channel.h"

#include "keller/bytes.h"

#include <math.h>
#include <strings.h>

/* Bits of STAT. A pressure fails with the temperature that compensates it. */
enum {
    OF_CH0 = 1 << KELLER_CH0,
    OF_T = 1 << KELLER_T,
    OF_TOB1 = 1 << KELLER_TOB1,
    OF_TOB2 = 1 << KELLER_TOB2,
    OF_P1 = 1 << KELLER_P1 | OF_TOB1,
    OF_P2 = 1 << KELLER_P2 | OF_TOB2,
    OF_ANY = OF_P1 | OF_P2 | OF_T,
    STAT_POWER_UP = 0x80,
};

struct origin {
    enum keller_quantity quantity;
    uint8_t spoiled_by;
};

// clang-format off
static const struct {
    const char *name;
    const char *number;
    struct origin origin;
} channels[KELLER_CHANNELS] = {
    {"CH0",    "CH0",  {KELLER_PRESSURE, OF_CH0}},
    {"P1",     "CH1",  {KELLER_PRESSURE, OF_P1}},
    {"P2",     "CH2",  {KELLER_PRESSURE, OF_P2}},
    {"T",      "CH3",  {KELLER_TEMPERATURE, OF_T}},
    {"TOB1",   "CH4",  {KELLER_TEMPERATURE, OF_TOB1}},
    {"TOB2",   "CH5",  {KELLER_TEMPERATURE, OF_TOB2}},
    {"CH6",    "CH6",  {KELLER_PRESSURE, 0}},
    {"CH7",    "CH7",  {KELLER_PRESSURE, 0}},
    {"CH8",    "CH8",  {KELLER_PLAIN_NUMBER, 0}},
    {"CH9",    "CH9",  {KELLER_PLAIN_NUMBER, 0}},
    {"ConTc",  "CH10", {KELLER_CONDUCTANCE, OF_T}},
    {"ConRaw", "CH11", {KELLER_CONDUCTANCE, 0}},
    {"CH12",   "CH12", {KELLER_PLAIN_NUMBER, 0}},
    {"CH13",   "CH13", {KELLER_PLAIN_NUMBER, 0}},
    {"CH14",   "CH14", {KELLER_PLAIN_NUMBER, 0}},
    {"CH15",   "CH15", {KELLER_PLAIN_NUMBER, 0}},
};

/* By CFG_CH0. */
static const struct origin computations[16] = {
    [1] = {KELLER_PRESSURE, OF_P1 | OF_P2},     /* differences */
    [2] = {KELLER_PRESSURE, OF_P1 | OF_P2},
    [3] = {KELLER_PLAIN_NUMBER, OF_P1},         /* square roots */
    [4] = {KELLER_PLAIN_NUMBER, OF_P2},
    [5] = {KELLER_PLAIN_NUMBER, OF_P1 | OF_P2},
    [6] = {KELLER_PLAIN_NUMBER, OF_P1 | OF_P2},
    [7] = {KELLER_PLAIN_NUMBER, OF_P1 | OF_T},  /* SF6: density, and pressure at 20 degrees C */
    [8] = {KELLER_PRESSURE, OF_P1 | OF_T},
    [9] = {KELLER_PLAIN_NUMBER, OF_P1},
    [10] = {KELLER_PRESSURE, OF_P1},
    [11] = {KELLER_PRESSURE, OF_P1},            /* absolute values */
    [12] = {KELLER_PRESSURE, OF_P1 | OF_P2},
    [13] = {KELLER_PRESSURE, OF_P1 | OF_P2},    /* compensated for line pressure */
    [14] = {KELLER_PLAIN_NUMBER, OF_P1},        /* the user's curve */
    [15] = {KELLER_TEMPERATURE, OF_T},          /* PT1000 */
};
// clang-format on

static const char *const units[] = {"", "bar", "C", "mS/cm"};

static struct origin origin_of_ch0(const struct keller_family *family, uint16_t modes)
{
    if (family->features & KELLER_CH0_IS_DIFFERENCE)
        return computations[1];
    struct origin common = {KELLER_PLAIN_NUMBER, 0};
    for (unsigned mode = 1; mode < KELLER_COUNT(computations); mode++) {
        if (!(modes >> mode & 1))
            continue;
        bool agrees = common.spoiled_by == 0 || common.quantity == computations[mode].quantity;
        common.quantity = agrees ? computations[mode].quantity : KELLER_PLAIN_NUMBER;
        common.spoiled_by |= computations[mode].spoiled_by;
    }
    return common.spoiled_by != 0 ? common : (struct origin){KELLER_PLAIN_NUMBER, OF_ANY};
}

const char *keller_channel_name(unsigned channel)
{
    return channels[channel].name;
}

enum keller_quantity keller_channel_quantity(unsigned channel)
{
    return channels[channel].origin.quantity;
}

const char *keller_channel_unit(unsigned channel)
{
    return units[keller_channel_quantity(channel)];
}

bool keller_unit_is_known(const struct keller_family *family, unsigned channel)
{
    bool is_known = family ? keller_has_channel(family->known_channels, channel)
                           : channel != KELLER_MINIMUM && channel != KELLER_MAXIMUM;
    return is_known && keller_channel_quantity(channel) != KELLER_PLAIN_NUMBER;
}

struct keller_meaning keller_meaning_of(const struct keller_family *family, uint16_t ch0_modes,
                                        unsigned channel)
{
    if (!family || !keller_has_channel(family->known_channels, channel))
        return (struct keller_meaning){channels[channel].number, "", KELLER_PLAIN_NUMBER};
    enum keller_quantity quantity = channel == KELLER_CH0
                                        ? origin_of_ch0(family, ch0_modes).quantity
                                        : keller_channel_quantity(channel);
    /* Some manometers have their minimum and maximum here. */
    if (channel == KELLER_MINIMUM + 2 || channel == KELLER_MAXIMUM + 2)
        quantity = KELLER_PRESSURE;
    return (struct keller_meaning){channels[channel].name, units[quantity], quantity};
}

void keller_append_channels(struct keller_text *text, const struct keller_family *family,
                            unsigned mask)
{
    for (unsigned channel = 0; channel < KELLER_CHANNELS; channel++)
        if (keller_has_channel(mask, channel))
            keller_append(text, "%s%s", keller_meaning_of(family, 0, channel).name,
                          mask >> (channel + 1) ? ", " : "");
}

int keller_channel_named(const char *name)
{
    for (int channel = 0; channel < KELLER_CHANNELS; channel++) {
        const char *numbered = channels[channel].number;
        if (strcasecmp(name, channels[channel].name) == 0 || strcasecmp(name, numbered) == 0 ||
            strcasecmp(name, numbered + 2) == 0)
            return channel;
    }
    return -1;
}

enum keller_quality keller_judge_in_modes(const struct keller_family *family, uint16_t ch0_modes,
                                          unsigned channel, float value, uint8_t stat)
{
    unsigned spoiled_by = channels[channel].origin.spoiled_by | family->also_spoiled_by[channel];
    if (channel == KELLER_CH0)
        spoiled_by |= origin_of_ch0(family, ch0_modes).spoiled_by;
    if ((stat & STAT_POWER_UP) && !(family->features & KELLER_STAT_7_IS_ERROR))
        return KELLER_POWER_UP;
    if (value > KELLER_OVERFLOW_FROM)
        return KELLER_OVER_RANGE;
    if (value < -KELLER_OVERFLOW_FROM)
        return KELLER_UNDER_RANGE;
    /* Before firmware 10.40 a failed channel gives an ordinary number: only STAT tells. */
    if (stat & spoiled_by)
        return KELLER_CHANNEL_ERROR;
    return isnan(value) ? KELLER_INACTIVE : KELLER_GOOD;
}

enum keller_quality keller_judge(const struct keller_family *family, unsigned channel, float value,
                                 uint8_t stat)
{
    return keller_judge_in_modes(family, 0, channel, value, stat);
}

const char *keller_quality_text(enum keller_quality quality)
{
    static const char *const texts[] = {
        "good",         "inactive",   "not read yet", "stale",
        "device error", "over range", "under range",  "power-up mode",
    };
    return texts[quality];
}
