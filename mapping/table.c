#include "mapping/table.h"

#include "keller/bytes.h"
#include "keller/change.h"
#include "keller/logger.h"
#include "keller/names.h"

/* In rising order of address. */
// clang-format off
static const struct map_row rows[] = {
    {0x0000, 6, TYPE_FLOAT, SOURCE_CHANNEL, KELLER_CH0, "", NULL, "measured value"},
    {0x0010, 6, TYPE_INT16, SOURCE_CHANNEL, KELLER_CH0, "_int16", NULL, "measured value x 100"},
    {0x0020, 6, TYPE_INT32, SOURCE_CHANNEL, KELLER_CH0, "_int32", NULL, "measured value as a whole number"},

    {0x0100, 1, TYPE_FLOAT, SOURCE_CHANNEL, KELLER_P1, "_pair1", NULL, "measured value, paired with TOB1"},
    {0x0102, 1, TYPE_FLOAT, SOURCE_CHANNEL, KELLER_TOB1, "_pair1", NULL, "measured value"},
    {0x0104, 1, TYPE_FLOAT, SOURCE_CHANNEL, KELLER_P2, "_pair2", NULL, "measured value, paired with TOB2"},
    {0x0106, 1, TYPE_FLOAT, SOURCE_CHANNEL, KELLER_TOB2, "_pair2", NULL, "measured value"},
    {0x0108, 1, TYPE_FLOAT, SOURCE_CHANNEL, KELLER_P1, "_pair3", NULL, "measured value, paired with T"},
    {0x010A, 1, TYPE_FLOAT, SOURCE_CHANNEL, KELLER_T, "_pair3", NULL, "measured value"},
    {0x010C, 2, TYPE_FLOAT, SOURCE_CHANNEL, KELLER_CONDUCTIVITY, "", NULL, "conductivity: ConTc is compensated, ConRaw is not"},

    {0x0200, 2, TYPE_UINT16, SOURCE_SETTING, KELLER_UART, "", "", "configuration byte; 0 if the device has none"},
    {0x0202, 1, TYPE_UINT16, SOURCE_IDENTITY, FACT_SERIAL_HIGH, "serial_high", "", "serial number, upper half"},
    {0x0203, 1, TYPE_UINT16, SOURCE_IDENTITY, FACT_SERIAL_LOW, "serial_low", "", "serial number, lower half"},
    {0x0204, 5, TYPE_UINT16, SOURCE_SETTING, KELLER_CFG_P, "", "", "configuration byte; 0 if the device has none"},
    {0x0209, 1, TYPE_UINT16, SOURCE_SETTING, KELLER_P_MODE, "", "", "configuration byte; 0 if the device has none"},
    {0x020A, 1, TYPE_UINT16, SOURCE_SETTING, KELLER_FILTER, "", "", "configuration byte; 0 if the device has none"},
    {0x020B, 1, TYPE_UINT16, SOURCE_SETTING, KELLER_DAC, "", "", "configuration byte; 0 if the device has none"},
    {0x020C, 1, TYPE_UINT16, SOURCE_IDENTITY, FACT_STAT, "STAT", "", "the device's status byte"},
    {0x020D, 1, TYPE_UINT16, SOURCE_IDENTITY, FACT_ADDRESS, "address", "", "bus address"},
    {0x020E, 1, TYPE_UINT16, SOURCE_IDENTITY, FACT_CLASS_GROUP, "class_group", "", "class in the high byte, group in the low"},
    {0x020F, 1, TYPE_UINT16, SOURCE_IDENTITY, FACT_YEAR_WEEK, "year_week", "", "firmware: year in the high byte, week in the low"},
    {0x0211, 1, TYPE_UINT16, SOURCE_SETTING, KELLER_CON_ON, "", "", "configuration byte; 0 if the device has none"},
    {0x0213, 2, TYPE_UINT16, SOURCE_SETTING, KELLER_CON_RANGE, "", "", "configuration byte; 0 if the device has none"},
    {0x0215, 2, TYPE_UINT16, SOURCE_SETTING, KELLER_GAP_AT_9600, "", "0.1 ms", "inter-frame time; 0 if the device has none"},
    {0x0223, 1, TYPE_UINT16, SOURCE_SETTING, KELLER_SPS, "", "", "configuration byte; 0 if the device has none"},
    {0x0250, 8, TYPE_UINT16, SOURCE_NATIVE, 0, "", "", "serial number as text, on 5.21 and 5.24"},

    {0x0300, 112, TYPE_FLOAT, SOURCE_LOW_COEFFICIENT, 0, "", NULL, "coefficient; NaN if the device has none; on 5.24 only to 95"},
    {0x03E0, 4, TYPE_FLOAT, SOURCE_EXTRA_COEFFICIENT, 121, "_X2", "", "gain of a conductivity range, on 5.21"},
    {0x03EA, 2, TYPE_FLOAT, SOURCE_EXTRA_COEFFICIENT, 126, "_X2", "", "coefficient, on 5.21"},
    {0x03F0, 6, TYPE_FLOAT, SOURCE_NATIVE, 0, "", "", "samples a second of CH0 to TOB2, on 5.24"},

    {0x1000, 16, TYPE_FLOAT, SOURCE_CHANNEL_IN_UNIT, 0, "_value", NULL, "measured value in the configured unit"},
    {0x1020, 16, TYPE_UINT16, SOURCE_QUALITY, 0, "_quality", "", "0 good, 1 inactive, 2 not read yet, 3 stale, 4 device error, 5 over range, 6 under range, 7 power-up mode"},
    {0x1030, 16, TYPE_UINT32, SOURCE_AGE, 0, "_age", "ms", "age of the value; 0xFFFFFFFF if never read"},
    {0x1050, 1, TYPE_UINT16, SOURCE_STATUS, FACT_STATE, "state", "", "0 starting, 1 online, 2 offline, 3 wrong serial number"},
    {0x1051, 1, TYPE_UINT16, SOURCE_STATUS, FACT_STAT, "last_STAT", "", "status byte of the latest reading"},
    {0x1052, 1, TYPE_UINT16, SOURCE_STATUS, FACT_CLASS_GROUP, "last_class_group", "", "class and group; 0 until identified"},
    {0x1053, 1, TYPE_UINT16, SOURCE_STATUS, FACT_YEAR_WEEK, "last_year_week", "", "firmware; 0 until identified"},
    {0x1054, 1, TYPE_UINT32, SOURCE_STATUS, FACT_SERIAL, "serial", "", "serial number of the device that last answered"},
    {0x1056, 1, TYPE_UINT16, SOURCE_STATUS, FACT_CHANNELS, "active_channels", "", "bit n: channel n is polled"},
    {0x1057, 1, TYPE_UINT16, SOURCE_STATUS, FACT_RESTARTS, "restarts", "", "restarts seen"},
    {0x1058, 1, TYPE_UINT32, SOURCE_STATUS, FACT_GOOD_EXCHANGES, "good_exchanges", "", "requests that the device answered"},
    {0x105A, 1, TYPE_UINT32, SOURCE_STATUS, FACT_TIMEOUTS, "timeouts", "", "requests without a reply"},
    {0x105C, 1, TYPE_UINT32, SOURCE_STATUS, FACT_BAD_FRAMES, "bad_frames", "", "requests with a garbled reply"},
    {0x105E, 1, TYPE_UINT16, SOURCE_STATUS, FACT_SAMPLE_COUNT, "sample_counter", "", "moves on with each channel read"},

    {0x1100, KELLER_CONFIG_BYTES, TYPE_UINT16, SOURCE_CONFIG_BYTE, 0, "_F32", "", "configuration byte by F32; 0xFFFF if the device has none"},
    {0x1140, KELLER_CONFIG_INDEXES * KELLER_INDEX_SIZE, TYPE_UINT16, SOURCE_CONFIG_PARAMETER, 0, "_F100", "", "F100 index i, parameter p at 5i + p; 0xFFFF if the device has none"},
    {0x1200, KELLER_COEFFICIENTS, TYPE_FLOAT, SOURCE_COEFFICIENT, 0, "_F30", NULL, "coefficient; NaN if the device has none"},

    {0x1400, 1, TYPE_UINT16, SOURCE_LOGGER, LOGGER_BATTERY, "battery", "%", "battery capacity left"},
    {0x1401, 1, TYPE_UINT16, SOURCE_LOGGER, LOGGER_STATE, "recording_state", "", "0 stopped, 1 waiting, 2 recording, 3 memory full, 4 failed"},
    {0x1402, 1, TYPE_UINT16, SOURCE_LOGGER, LOGGER_CONTROL_FLAGS, "recording_flags", "", "bit 0 endless, 1 memory full, 5 waiting, 6 active, 7 error"},
    {0x1403, 1, TYPE_UINT16, SOURCE_LOGGER, LOGGER_ERROR_FLAGS, "logger_errors", "", "bit 2 battery low, 3 memory write failed"},
    {0x1404, 1, TYPE_UINT32, SOURCE_LOGGER, LOGGER_CLOCK, "clock", "s", "the logger's clock, from 2000-01-01 00:00"},
    {0x1406, 1, TYPE_INT32, SOURCE_LOGGER, LOGGER_DRIFT, "clock_drift", "s", "the logger's clock less the gateway's local time"},
    {0x1408, 1, TYPE_UINT32, SOURCE_LOGGER, LOGGER_INTERVAL, "interval", "s", "recording interval"},
    {0x140A, 1, TYPE_UINT16, SOURCE_LOGGER, LOGGER_CHANNELS, "recorded_channels", "", "bit n: channel n is recorded"},
    {0x140B, 1, TYPE_UINT16, SOURCE_LOGGER, LOGGER_ACTIVE_PAGE, "active_page", "", "the page being written"},
    {0x140C, 1, TYPE_UINT16, SOURCE_LOGGER, LOGGER_PAGES, "pages", "", "pages of 64 bytes for records"},
    {0x140D, 1, TYPE_UINT16, SOURCE_LOGGER, LOGGER_PAGES_USED, "pages_used", "", "pages that hold data"},
    {0x140E, 1, TYPE_UINT16, SOURCE_LOGGER, LOGGER_PERCENT_USED, "memory_used", "%", "the same as a share"},
    {0x1410, 1, TYPE_UINT16, SOURCE_LOGGER, LOGGER_CTD_RANGE, "ctd_range", "", "1 to 4: up to 0.2, 2, 20, 200 mS/cm"},
    {0x1412, 1, TYPE_UINT32, SOURCE_LOGGER, LOGGER_CTD_SERIAL, "ctd_serial", "", "serial number of the conductivity probe"},
    {0x1414, KELLER_CTD_FACTORS, TYPE_FLOAT, SOURCE_CTD_FACTOR, 0, "", "", "adjustment of the conductivity module"},

    {0x3000, 16, TYPE_FLOAT, SOURCE_EXTRA_COEFFICIENT, 140, "_X2P", "", "the curve that CH0 follows, on 5.24"},
    {0x3200, 12, TYPE_FLOAT, SOURCE_EXTRA_COEFFICIENT, 100, "_X2P", "", "free for the user, on 5.24"},
    {0x4000, 2, TYPE_UINT16, SOURCE_NATIVE, 0, "", "", "calibration date, on 5.24: the year; then month and day"},
    {0x4010, 96, TYPE_UINT16, SOURCE_NATIVE, 0, "", "", "product number, name and text, 32 registers of text each, on 5.24"},
    {0x4070, 16, TYPE_FLOAT, SOURCE_NATIVE, 0, "", "Hz", "cut-off frequency for each lp_filter, on 5.24"},

    {0xFF00, KELLER_ZERO_COMMANDS, TYPE_FLOAT, SOURCE_ZERO, 0, "", NULL, "write only: zeroing command, with its setpoint"},
};

/* What a family with `hidden_coefficients` has in their place. */
static const struct map_row replacements[] = {
    {0x03C0, 1, TYPE_UINT32, SOURCE_EXTRA_COEFFICIENT, KELLER_CALIBRATION_DATE, "", "", "calibration date: day, month, and the year in the low word"},
    {0x03D0, 6, TYPE_FLOAT, SOURCE_NATIVE, 0, "", "%FS", "accuracy of CH0 to TOB2"},
};
// clang-format on

bool map_value_from(uint32_t address, struct map_value *value)
{
    for (const struct map_row *row = rows; row < rows + KELLER_COUNT(rows); row++) {
        unsigned width = map_width(row);
        if (address < row->address + row->count * width) {
            unsigned index = address > row->address ? (address - row->address) / width : 0;
            *value =
                (struct map_value){row, row->address + index * width, row->first_number + index};
            return true;
        }
    }
    return false;
}

bool map_next_value(struct map_value *value)
{
    const struct map_row *row = value->row;
    if (value->number + 1 < (unsigned)row->first_number + row->count) {
        value->number++;
        value->address += map_width(row);
        return true;
    }
    if (++row == rows + KELLER_COUNT(rows))
        return false;
    *value = (struct map_value){row, row->address, row->first_number};
    return true;
}

bool map_value_at(uint32_t address, struct map_value *value)
{
    return map_value_from(address, value) && value->address <= address;
}

bool map_is_extra(const struct keller_family *family, uint32_t address)
{
    return family && keller_in_ranges(family->extra_registers, address);
}

struct map_value map_value_on(const struct keller_family *family, struct map_value value)
{
    if (value.row->source != SOURCE_LOW_COEFFICIENT || !map_is_extra(family, value.address))
        return value;
    for (const struct map_row *row = replacements; row < replacements + KELLER_COUNT(replacements);
         row++) {
        unsigned index = (value.address - row->address) / map_width(row);
        if (value.address >= row->address && index < row->count)
            return (struct map_value){row, value.address, row->first_number + index};
    }
    return value;
}

bool map_is_only_native(const struct keller_family *family, uint32_t address)
{
    struct map_value value;
    return map_is_extra(family, address) && map_value_at(address, &value) &&
           map_value_on(family, value).row->source == SOURCE_NATIVE;
}

bool map_is_gateway_area(uint32_t address)
{
    return address >= 0x1000 && address <= 0x14FF;
}

bool map_is_readable(uint32_t address)
{
    return address <= 0x03FF || map_is_gateway_area(address);
}
