#include "keller/family.h"

#include "keller/bytes.h"

#include <stdio.h>

// clang-format off
#define RANGES(...) ((const struct keller_range[]){__VA_ARGS__, {0, 0}})
#define FROM_TO(first, last) {(first), (last) + 1}
#define ONLY(number) FROM_TO(number, number)
#define FIRMWARE(year, week) ((year) << 8 | (week))

#define STAT_P1 0x02
#define STAT_BIT_6 0x40

#define SERIES30_FEATURES \
    (KELLER_HAS_COEFFICIENTS | KELLER_HAS_CONFIG_INDEXES | KELLER_HAS_COMPUTED_CH0)

#define SERIES30_1999(extra) \
    .name = "Series 30 (1999)", \
    .features = SERIES30_FEATURES | KELLER_NEEDS_DAC_UPDATE | (extra), \
    .reply_within_ms = 100, .gap_us_at_9600 = 1500, .gap_us_at_115200 = 500, \
    .zero_commands = 0x001F, \
    .coefficients = RANGES(FROM_TO(68, 69), FROM_TO(80, 95)), \
    .writable_coefficients = RANGES(FROM_TO(68, 69)), \
    .config_bytes = RANGES(FROM_TO(0, 5), ONLY(7), FROM_TO(9, 11)), \
    .writable_config_bytes = RANGES(FROM_TO(2, 4), ONLY(7))

/* The further arguments are its configuration bytes above 7. */
#define SERIES30(extra, ...) \
    .name = "Series 30", \
    .features = SERIES30_FEATURES | KELLER_HAS_SETPOINT | (extra), \
    .reply_within_ms = 100, .gap_us_at_9600 = 1500, .gap_us_at_115200 = 500, \
    .zero_commands = 0x00CF, \
    .coefficients = RANGES(ONLY(53), FROM_TO(64, 73), FROM_TO(78, 95), FROM_TO(100, 111)), \
    .writable_coefficients = RANGES(ONLY(53), FROM_TO(64, 73), FROM_TO(78, 79), \
                                    FROM_TO(100, 111)), \
    .config_bytes = RANGES(FROM_TO(0, 5), ONLY(7), __VA_ARGS__), \
    .writable_config_bytes = RANGES(FROM_TO(2, 4), ONLY(7), FROM_TO(9, 10))

#define EARLY_F3 \
    .native_limit = 2, .native_registers = RANGES(FROM_TO(0x0000, 0x000B), FROM_TO(0x0010, 0x0015))

#define X2_FEATURES \
    (KELLER_HAS_COEFFICIENTS | KELLER_HAS_CONFIG_BYTES | KELLER_HAS_CONFIG_INDEXES | \
     KELLER_HAS_SETPOINT)

#define DCX(extra) \
    .features = KELLER_HAS_COEFFICIENTS | KELLER_HAS_CONFIG_INDEXES | KELLER_HAS_LOGGER | \
                KELLER_HAS_SETPOINT | KELLER_SLEEPS | KELLER_ON_BATTERY | (extra), \
    .reply_within_ms = 500, .gap_us_at_9600 = 1500, .gap_us_at_115200 = 1000, \
    .zero_commands = 0x000F, \
    .coefficients = RANGES(FROM_TO(64, 67), FROM_TO(80, 89), FROM_TO(96, 111)), \
    .writable_coefficients = RANGES(FROM_TO(64, 67), FROM_TO(96, 111)), \
    .config_bytes = RANGES(FROM_TO(0, 1), ONLY(4))

#define MANOMETER(extra) \
    .features = KELLER_HAS_COEFFICIENTS | KELLER_HAS_CONFIG_INDEXES | KELLER_HAS_SETPOINT | \
                KELLER_HAS_DIFFERENCE_CH0 | (extra), \
    .reply_within_ms = 500, .gap_us_at_9600 = 2000, .gap_us_at_115200 = 2000, \
    .config_bytes = RANGES(FROM_TO(0, 1), ONLY(4))

#define LEO3 \
    .name = "Leo3", \
    .reply_within_ms = 500, .gap_us_at_9600 = 2000, .gap_us_at_115200 = 2000, \
    .fixed_channels = 0x001A, .zero_commands = 0x000F

/* The first row that fits wins, so newer firmware stands above older. */
static const struct {
    uint8_t device_class;
    uint8_t first_group;
    uint8_t last_group;
    uint16_t first_firmware;
    struct keller_family family;
} rows[] = {
    {5, 1, 1, FIRMWARE(2, 28), {SERIES30_1999(0)}},
    {5, 1, 1, FIRMWARE(2, 27), {SERIES30_1999(KELLER_HAS_SETPOINT | KELLER_NEGATES_SETPOINT)}},
    {5, 1, 1, 0,               {SERIES30_1999(0)}},

    {5, 20, 20, FIRMWARE(12, 28), {
        SERIES30(KELLER_HAS_CONFIG_BYTES, FROM_TO(9, 11), FROM_TO(13, 14)),
        .native_limit = 4,
        .native_registers = RANGES(FROM_TO(0x0000, 0x0107), FROM_TO(0x0110, 0xFFFF)),
    }},
    {5, 20, 20, FIRMWARE(10, 40), {
        SERIES30(KELLER_HAS_CONFIG_BYTES, FROM_TO(9, 11), ONLY(13)),
        .native_limit = 4,
        .native_registers = RANGES(FROM_TO(0x0000, 0x000F), FROM_TO(0x002C, 0x0107),
                                   FROM_TO(0x0110, 0x020D), FROM_TO(0x0210, 0xFFFF)),
    }},
    {5, 20, 20, FIRMWARE(5, 50), {
        SERIES30(KELLER_HAS_CONFIG_BYTES | KELLER_EARLY_F3, FROM_TO(9, 11), ONLY(13)), EARLY_F3,
    }},
    /* KELLER's editions date F32 to 5.24 and to 5.50; in between, the device will tell. */
    {5, 20, 20, FIRMWARE(5, 24), {
        SERIES30(KELLER_HAS_CONFIG_BYTES | KELLER_EARLY_F3, FROM_TO(9, 11), ONLY(13)), EARLY_F3,
        .doubtful_features = KELLER_HAS_CONFIG_BYTES,
    }},
    {5, 20, 20, FIRMWARE(2, 40), {SERIES30(KELLER_EARLY_F3, FROM_TO(9, 11)), EARLY_F3}},
    {5, 20, 20, 0,               {SERIES30(0, FROM_TO(9, 11))}},

    {5, 21, 21, 0, {
        .name = "Series 30 X2",
        .features = X2_FEATURES | KELLER_HAS_CONDUCTIVITY_FLAG,
        .reply_within_ms = 200, .gap_us_at_9600 = 3500, .gap_us_at_115200 = 1800,
        .zero_commands = 0x3F0F,
        .coefficients = RANGES(FROM_TO(64, 67), ONLY(72), ONLY(74), ONLY(76), FROM_TO(80, 89),
                               FROM_TO(100, 111), FROM_TO(120, 124), FROM_TO(126, 127)),
        .writable_coefficients = RANGES(FROM_TO(64, 67), ONLY(72), ONLY(74), ONLY(76),
                                        FROM_TO(100, 111), FROM_TO(121, 124), FROM_TO(126, 127)),
        .config_bytes = RANGES(FROM_TO(0, 4), ONLY(7), FROM_TO(9, 11), FROM_TO(13, 15), ONLY(28),
                               FROM_TO(31, 32)),
        .writable_config_bytes = RANGES(ONLY(4), ONLY(7), ONLY(10), ONLY(15), ONLY(28),
                                        FROM_TO(31, 32)),
        .native_limit = 40,
        .native_registers = RANGES(FROM_TO(0x0000, 0xFFFF)),
    }},
    {5, 24, 24, 0, {
        .name = "Series 30 X2P",
        .features = X2_FEATURES | KELLER_HAS_COMPUTED_CH0,
        .reply_within_ms = 100, .gap_us_at_9600 = 3500, .gap_us_at_115200 = 1800,
        .zero_commands = 0x3FCF,
        .coefficients = RANGES(ONLY(53), FROM_TO(64, 72), ONLY(74), ONLY(76), FROM_TO(80, 95),
                               FROM_TO(99, 111), FROM_TO(140, 156)),
        .writable_coefficients = RANGES(ONLY(53), FROM_TO(64, 72), ONLY(74), ONLY(76),
                                        FROM_TO(100, 111), FROM_TO(140, 156)),
        .config_bytes = RANGES(FROM_TO(0, 4), ONLY(7), FROM_TO(9, 11), FROM_TO(13, 14)),
        .writable_config_bytes = RANGES(FROM_TO(2, 4), ONLY(7), FROM_TO(9, 10)),
        .native_limit = 120,
        .native_registers = RANGES(FROM_TO(0x0000, 0x0107), FROM_TO(0x0110, 0xFFFF)),
        .hidden_coefficients = 16,
    }},

    {5, 5, 9, 0, {.name = "DCX", DCX(0), .warm_up_ms = 1100}},
    {5, 10, 10, 0, {
        .name = "DCX CTD", DCX(KELLER_HAS_CTD),
        .warm_up_ms = 2000,
        .fixed_channels = 0x0C08,
        .also_spoiled_by = {[3] = STAT_BIT_6, [10] = STAT_BIT_6, [11] = STAT_BIT_6},
    }},

    {10, 2, 3, 0, {
        .name = "LEO Record", MANOMETER(KELLER_HAS_LOGGER | KELLER_SLEEPS | KELLER_ON_BATTERY),
        .warm_up_ms = 1100,
        .zero_commands = 0x000F,
        .coefficients = RANGES(FROM_TO(64, 67), FROM_TO(80, 89)),
        .writable_coefficients = RANGES(FROM_TO(64, 67), FROM_TO(96, 97)),
    }},
    {10, 0, 255, 0, {
        .name = "LEX", MANOMETER(0),
        .fixed_channels = 0x00C0,
        .also_spoiled_by = {[6] = STAT_P1, [7] = STAT_P1},
        .zero_commands = 0x002F,
        .coefficients = RANGES(FROM_TO(52, 53), FROM_TO(64, 67), FROM_TO(80, 89),
                               FROM_TO(112, 116)),
        .writable_coefficients = RANGES(FROM_TO(64, 67), FROM_TO(112, 116)),
    }},

    /* KELLER's device table says 7.1; the Leo3's own document says class 3. */
    {7, 0, 255, 0, {LEO3}},
    {3, 0, 255, 0, {LEO3}},
};

#define READ_FUNCTIONS \
    (KELLER_HAS_COEFFICIENTS | KELLER_HAS_CONFIG_BYTES | KELLER_HAS_CONFIG_INDEXES | \
     KELLER_HAS_LOGGER)

static const struct keller_family unknown = {
    .name = "KELLER device",
    .features = READ_FUNCTIONS | KELLER_SLEEPS | KELLER_UNDOCUMENTED,
    .doubtful_features = READ_FUNCTIONS,
    .reply_within_ms = 500, .gap_us_at_9600 = 3500, .gap_us_at_115200 = 2000,
    .also_spoiled_by = {[10] = STAT_BIT_6, [11] = STAT_BIT_6},
    /* Only what means the same on every documented family may be changed. */
    .zero_commands = 0x000F,
    .coefficients = RANGES(FROM_TO(64, 67), FROM_TO(80, 89)),
    .writable_coefficients = RANGES(FROM_TO(64, 67)),
    .config_bytes = RANGES(FROM_TO(0, 4), ONLY(7), FROM_TO(9, 11), FROM_TO(13, 14)),
};
// clang-format on

const struct keller_family *keller_family_of(const struct keller_identity *identity)
{
    for (size_t i = 0; i < KELLER_COUNT(rows); i++)
        if (identity->device_class == rows[i].device_class &&
            identity->group >= rows[i].first_group && identity->group <= rows[i].last_group &&
            FIRMWARE(identity->year, identity->week) >= rows[i].first_firmware)
            return &rows[i].family;
    return &unknown;
}

const struct keller_family *keller_unknown_family(void)
{
    return &unknown;
}

const struct keller_family *keller_family_at(size_t index)
{
    return index < KELLER_COUNT(rows) ? &rows[index].family : NULL;
}

bool keller_in_ranges(const struct keller_range *ranges, uint32_t number)
{
    for (; ranges && ranges->end > 0; ranges++)
        if (number >= ranges->first && number < ranges->end)
            return true;
    return false;
}

struct keller_identity keller_identity_from(const uint8_t *data)
{
    return (struct keller_identity){data[0], data[1], data[2], data[3], data[4]};
}

const char *keller_firmware_text(const struct keller_identity *identity,
                                 char text[KELLER_FIRMWARE_TEXT])
{
    snprintf(text, KELLER_FIRMWARE_TEXT, "%u.%u-%u.%02u", identity->device_class, identity->group,
             identity->year, identity->week);
    return text;
}
