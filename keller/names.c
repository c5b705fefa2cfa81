#include "keller/names.h"

#include "keller/bytes.h"
#include "keller/channel.h"

#include <stdio.h>

static const struct {
    const char *name;
    const char *unit;
} coefficients[] = {
    [64] = {"P1_offset", "bar"},
    [65] = {"P1_gain", ""},
    [66] = {"P2_offset", "bar"},
    [67] = {"P2_gain", ""},
    [68] = {"output_offset", "bar"},
    [69] = {"output_gain", ""},
    [70] = {"CH0_offset", ""},
    [71] = {"CH0_gain", ""},
    [80] = {"P1_min", "bar"},
    [81] = {"P1_max", "bar"},
    [82] = {"P2_min", "bar"},
    [83] = {"P2_max", "bar"},
    [84] = {"T_min", "C"},
    [85] = {"T_max", "C"},
    [86] = {"TOB1_min", "C"},
    [87] = {"TOB1_max", "C"},
    [88] = {"TOB2_min", "C"},
    [89] = {"TOB2_max", "C"},
    [90] = {"CH0_min", ""},
    [91] = {"CH0_max", ""},
    [92] = {"factory_output_min", "bar"},
    [93] = {"factory_output_max", "bar"},
    [94] = {"signal_min", ""},
    [95] = {"signal_max", ""},
    [126] = {"conductivity_temp_coefficient", ""},
    [127] = {"conductivity_cell_constant", ""},
};

static const char *const config_bytes[] = {
    [0] = "CFG_P",     [1] = "CFG_T",       [2] = "CFG_CH0",        [3] = "CNT_T",
    [4] = "CNT_TCOMP", [5] = "SWITCH",      [7] = "FILTER",         [9] = "DAC",
    [10] = "UART",     [11] = "FILTER_ORG", [12] = "STAT",          [13] = "ADDRESS",
    [14] = "P_MODE",   [15] = "SPS",        [25] = "GAP_9600",      [26] = "GAP_115200",
    [28] = "CON_ON",   [31] = "CON_RANGE",  [32] = "CON_TEMP_COMP", [33] = "SDI12_AVAILABLE",
};

const char *keller_coefficient_name(unsigned number, char name[KELLER_NAME_SIZE])
{
    if (number < KELLER_COUNT(coefficients) && coefficients[number].name)
        snprintf(name, KELLER_NAME_SIZE, "%s", coefficients[number].name);
    else
        snprintf(name, KELLER_NAME_SIZE, "coefficient_%u", number);
    return name;
}

const char *keller_coefficient_unit(unsigned number)
{
    return number < KELLER_COUNT(coefficients) && coefficients[number].unit
               ? coefficients[number].unit
               : "";
}

bool keller_packed_text(const struct keller_family *family, unsigned number, uint32_t bits,
                        char text[KELLER_NAME_SIZE])
{
    /* Elsewhere these are floats, and the user's to write. */
    if (!keller_in_ranges(family->coefficients, number) ||
        keller_in_ranges(family->writable_coefficients, number))
        return false;
    unsigned bytes[4] = {bits >> 24, bits >> 16 & 0xFF, bits >> 8 & 0xFF, bits & 0xFF};
    bool is_date = bytes[0] >= 1 && bytes[0] <= 31 && bytes[1] >= 1 && bytes[1] <= 12;
    text[0] = '\0';
    if (number == KELLER_CALIBRATION_DATE && is_date)
        snprintf(text, KELLER_NAME_SIZE, "%04u-%02u-%02u", bits & 0xFFFFU, bytes[1], bytes[0]);
    else if (number == KELLER_CONDUCTIVITY_VERSION && bits != 0 && bits != UINT32_MAX)
        snprintf(text, KELLER_NAME_SIZE, "%u.%u-%u.%02u", bytes[0], bytes[1], bytes[2], bytes[3]);
    return number == KELLER_CALIBRATION_DATE || number == KELLER_CONDUCTIVITY_VERSION;
}

const char *keller_config_byte_name(unsigned number, char name[KELLER_NAME_SIZE])
{
    if (number < KELLER_COUNT(config_bytes) && config_bytes[number])
        snprintf(name, KELLER_NAME_SIZE, "%s", config_bytes[number]);
    else
        snprintf(name, KELLER_NAME_SIZE, "config_%u", number);
    return name;
}

int keller_range_coefficient(unsigned channel)
{
    if (channel > KELLER_TOB2)
        return -1;
    /* P1 comes first, and CH0 last. */
    return KELLER_FIRST_RANGE_COEFFICIENT + 2 * (channel == KELLER_CH0 ? 5 : (int)channel - 1);
}
