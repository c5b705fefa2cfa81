/* The family table, against KELLER's protocol descriptions, device table and logger manual. */
#include "tests/unit/unit.h"

#include "keller/change.h"
#include "keller/logger.h"
#include "keller/names.h"
#include "keller/trace.h"

static const struct keller_family *family(uint8_t device_class, uint8_t group, uint8_t year,
                                          uint8_t week)
{
    return keller_family_of(&(struct keller_identity){device_class, group, year, week, 10});
}

/* Of the channels in `channels`, those that the STAT byte leaves good. */
static unsigned good_ones(const struct keller_family *of, unsigned ch0_mode, unsigned channels,
                          uint8_t stat)
{
    for (unsigned channel = 0; channel < KELLER_CHANNELS; channel++)
        if (keller_judge_in_modes(of, (uint16_t)(1U << ch0_mode), channel, 1, stat) != KELLER_GOOD)
            channels &= ~(1U << channel);
    return channels;
}

TEST(a_fault_spoils_what_depends_on_it_and_nothing_else)
{
    const struct keller_family *early = family(5, 20, 5, 50);
    assert_int_equal(good_ones(early, 1, 0x3F, 0x10), 0x2C);
    assert_int_equal(good_ones(early, 1, 0x3F, 0x20), 0x1A);
    assert_int_equal(good_ones(early, 11, 0x3F, 0x04), 0x3B);
    assert_int_equal(good_ones(early, 4, 0x3F, 0x02), 0x3D);
    assert_int_equal(good_ones(early, 7, 0x3F, 0x08), 0x36);
    assert_int_equal(good_ones(family(5, 24, 20, 46), 15, 0x3F, 0x12), 0x2D);
    assert_int_equal(good_ones(family(5, 5, 10, 20), 0, 0x3F, 0x02), 0x3C);
    assert_int_equal(good_ones(family(5, 5, 10, 20), 0, 0x3F, 0x08), 0x37);
    assert_int_equal(good_ones(family(10, 5, 8, 12), 0, 0xFF, 0x10), 0x2C);
    assert_int_equal(good_ones(family(5, 10, 12, 10), 0, 0x0C1A, 0x08), 0x0812);
}

TEST(channel_8_is_a_pressure_only_where_kellers_table_says_so)
{
    assert_string_equal(keller_meaning_of(family(30, 1, 19, 7), 0, 8).unit, "bar");
    assert_string_equal(keller_meaning_of(family(50, 0, 19, 7), 0, 8).unit, "");
}

TEST(bit_7_is_a_conductivity_error_only_on_an_x2)
{
    assert_int_equal(good_ones(family(5, 21, 17, 50), 0, 0x0C1A, 0x80), 0x001A);
    assert_int_equal(good_ones(family(5, 24, 20, 46), 0, 0x3F, 0x80), 0);
    assert_int_equal(good_ones(family(5, 22, 20, 46), 0, 0x3F, 0x80), 0);
}

TEST(ch0_has_the_unit_of_its_mode)
{
    static const char *const units[] = {"",    "bar", "bar", "",    "",    "",    "", "",
                                        "bar", "",    "bar", "bar", "bar", "bar", "", "C"};
    const struct keller_family *x2p = family(5, 24, 20, 46);
    for (unsigned mode = 0; mode < KELLER_COUNT(units); mode++)
        assert_string_equal(keller_meaning_of(x2p, (uint16_t)(1U << mode), 0).unit, units[mode]);
    assert_string_equal(keller_meaning_of(x2p, 1 << 1 | 1 << 15, 0).unit, "");
    assert_string_equal(keller_meaning_of(family(5, 5, 10, 20), 0, 0).unit, "bar");
}

TEST(each_firmware_takes_only_its_own_bits_and_values)
{
    // clang-format off
    static const struct {
        uint8_t group, year, week, number, old_value, value;
        bool is_allowed;
    } cases[] = {
        {1, 2, 27, 4, 0x03, 0x43, false},    {20, 3, 50, 4, 0x03, 0x43, false},
        {20, 5, 30, 7, 0x14, 0x15, false},   {20, 3, 50, 7, 0x14, 0x32, true},
        {20, 5, 50, 4, 0x03, 0x43, true},    {20, 5, 50, 7, 0x14, 0x15, true},
        {20, 3, 50, 9, 0x11, 0x02, false},   {20, 3, 50, 9, 0x11, 0x01, true},
        {20, 10, 40, 9, 0x11, 0x01, true},   {20, 12, 28, 9, 0x11, 0x01, false},
        {24, 20, 46, 9, 0x11, 0x01, true},   {24, 20, 46, 9, 0x11, 0x12, false},
        {21, 17, 50, 9, 0x00, 0x10, false},  {21, 17, 50, 2, 0, 1, false},
        {21, 17, 50, 7, 0x15, 0x11, false},  {24, 20, 46, 7, 0x15, 0x35, false},
        {21, 17, 50, 7, 0x15, 0x16, true},   {24, 20, 46, 4, 0x03, 0x04, false},
        {24, 20, 46, 3, 10, 5, false},       {20, 12, 28, 3, 10, 5, true},
        {20, 5, 50, 2, 0, 9, true},          {20, 10, 40, 2, 0, 9, false},
        {20, 5, 50, 2, 0, 14, false},        {20, 10, 40, 2, 0, 14, true},
        {20, 5, 50, 2, 0, 15, false},        {20, 12, 28, 2, 0, 15, true},
        {20, 5, 50, 2, 0, 13, false},        {24, 20, 46, 2, 0, 13, false},
        {24, 20, 46, 2, 0, 16, false},       {20, 12, 28, 10, 0, 0x40, false},
        {21, 17, 50, 10, 0, 0x40, true},     {21, 16, 50, 15, 5, 6, false},
        {21, 17, 10, 15, 5, 6, true},        {21, 13, 35, 31, 4, 2, false},
        {21, 14, 35, 31, 4, 2, true},        {21, 15, 45, 25, 35, 90, false},
        {21, 16, 50, 25, 35, 90, true},      {21, 17, 50, 20, 0, 0x99, false},
    };
    // clang-format on
    for (size_t i = 0; i < KELLER_COUNT(cases); i++) {
        const struct keller_family *of = family(5, cases[i].group, cases[i].year, cases[i].week);
        bool is_allowed =
            keller_can_write_setting(of, cases[i].number) &&
            !keller_setting_objection(of, cases[i].number, cases[i].old_value, cases[i].value);
        assert_int_equal(i << 1 | is_allowed, i << 1 | cases[i].is_allowed);
    }
}

TEST(switch_thresholds_ended_with_their_outputs_and_10_40_cannot_scale_ch0)
{
    assert_true(keller_can_write_coefficient(family(5, 20, 3, 50), 78));
    assert_false(keller_can_write_coefficient(family(5, 20, 5, 50), 78));
    assert_true(keller_can_write_coefficient(family(5, 20, 5, 50), 72));
    assert_false(keller_can_write_coefficient(family(5, 20, 10, 40), 72));
    assert_true(keller_coefficient_objection(family(5, 20, 10, 40), 70, 0.5F) != NULL);
    assert_true(keller_coefficient_objection(family(5, 20, 10, 40), 71, 1) == NULL);
    assert_true(keller_coefficient_objection(family(5, 20, 12, 28), 71, 2) == NULL);
    assert_false(keller_can_zero(family(5, 20, 10, 40), 6));
    assert_true(keller_can_zero(family(5, 20, 10, 40), 7));
}

TEST(every_device_in_kellers_table_has_a_name)
{
    // clang-format off
    static const struct {
        uint8_t device_class, first, last;
        const char *name;
    } devices[] = {
        {5, 5, 10, "DCX"}, {5, 20, 20, "Series 30"}, {5, 21, 21, "X2"}, {5, 22, 22, "X2a"},
        {5, 23, 24, "X2P"}, {5, 40, 40, "Hummingbird"}, {5, 50, 50, "DACS3"}, {5, 52, 52, "DACS2"},
        {5, 60, 60, "S2A"}, {5, 70, 72, "X2P"}, {5, 80, 80, "X2P"}, {7, 0, 0, "LEO 2"},
        {7, 1, 1, "Leo3"}, {7, 2, 2, "ECO"}, {7, 3, 6, "LEO"}, {8, 0, 6, "Internal"},
        {9, 0, 1, "GSM-1"}, {9, 5, 5, "GSM-2"}, {9, 7, 9, "GSM-3"}, {9, 20, 20, "ARC1"},
        {9, 50, 50, "ARC1-LR"}, {10, 0, 1, "LEO 1X"}, {10, 2, 3, "LEO Record"}, {10, 5, 8, "LEX"},
        {10, 10, 10, "LEX"}, {10, 50, 50, "LEO 2"}, {11, 0, 0, "DV2"}, {11, 3, 3, "DV2"},
        {11, 5, 10, "DV2"}, {12, 1, 1, "DV-22"}, {12, 10, 11, "PA-22"}, {15, 1, 1, "DPI30"},
        {16, 1, 1, "DPI30"}, {16, 5, 6, "DPI30"}, {19, 0, 0, "ADT1-LR"}, {19, 20, 20, "ADT1-NB"},
        {20, 1, 2, "K-114"}, {20, 5, 5, "K-114 BT"}, {30, 1, 4, "LEO 5"}, {30, 5, 5, "LEO 1"},
        {30, 6, 6, "LEO 5"}, {31, 1, 1, "LEO Ultimate"}, {50, 0, 0, "Bluetooth"},
    };
    // clang-format on
    for (size_t i = 0; i < KELLER_COUNT(devices); i++)
        for (uint8_t group = devices[i].first; group <= devices[i].last; group++)
            assert_true(strstr(family(devices[i].device_class, group, 15, 1)->name,
                               devices[i].name) != NULL);
}

TEST(kinship_promises_no_function_and_allows_only_the_cautious_writes)
{
    const unsigned functions = KELLER_HAS_COEFFICIENTS | KELLER_HAS_CONFIG_BYTES |
                               KELLER_HAS_CONFIG_INDEXES | KELLER_HAS_LOGGER;
    const struct keller_family *row;
    for (size_t i = 0; (row = keller_family_at(i)); i++) {
        if (!(row->features & KELLER_BY_KINSHIP))
            continue;
        assert_int_equal(row->features & functions, row->doubtful_features);
        assert_false(row->features & KELLER_TAKES_F101 || row->zero_commands > 0x0F);
        for (unsigned n = 0; n < KELLER_COEFFICIENTS; n++) {
            assert_false(keller_can_write_coefficient(row, n) && (n < 64 || n > 67));
            assert_false(keller_can_write_setting(row, n) && n != 4 && n != 7);
        }
    }
}

TEST(a_date_is_no_float_but_a_loggers_coefficient_99_is)
{
    char text[KELLER_NAME_SIZE];
    assert_true(keller_packed_text(family(5, 24, 20, 46), 99, 0x110307E5, text));
    assert_string_equal(text, "2021-03-17");
    assert_true(keller_packed_text(family(5, 21, 17, 50), 120, 0x0E011028, text));
    assert_string_equal(text, "14.1-16.40");
    assert_false(keller_packed_text(family(5, 5, 10, 20), 99, 0x110307E5, text));
}

/* The manual's values per channel for 1 MBit, which is 2040 pages. */
TEST(memory_lasts_as_long_as_the_loggers_manual_says)
{
    static const uint32_t cases[][3] = {
        {1, 0x02, 28560}, {10, 0x1E, 7140}, {60, 0x02, 14280}, {600, 0x1E, 6120}};
    for (size_t i = 0; i < KELLER_COUNT(cases); i++) {
        const struct keller_recording recording = {.modes = KELLER_FIXED_INTERVAL,
                                                   .interval = cases[i][0],
                                                   .channels = (uint16_t)cases[i][1]};
        assert_near(keller_recording_lasts(&recording, 2040) / cases[i][0], cases[i][2], 0.5);
    }
}

static void assert_traced(const struct keller_family *of, uint8_t function, uint8_t item,
                          uint32_t bits, const char *expected)
{
    char words[128];
    struct keller_text text = keller_text_in(words, sizeof words);
    struct keller_trace trace = {
        .kind = KELLER_TRACE_REPLY, .address = 1, .function = function, .item = item, .family = of};
    keller_put32(trace.bytes + 2, bits);
    keller_append_trace_meaning(&text, &trace);
    assert_string_equal(words, expected);
}

TEST(a_trace_names_a_value_as_what_it_is_on_that_device)
{
    const struct keller_family *x2p = family(5, 24, 20, 46);
    assert_traced(x2p, 73, 1, 0x3FC00000, "from 1: F73 P1 = 1.5 bar, STAT 0x00");
    assert_traced(x2p, 73, 0, 0x3FC00000, "from 1: F73 CH0 = 1.5, STAT 0x00");
    assert_traced(family(9, 20, 19, 7), 73, 1, 0x3FC00000, "from 1: F73 CH1 = 1.5, STAT 0x00");
    assert_traced(x2p, 30, 99, 0x110307E5, "from 1: F30 coefficient 99 = 2021-03-17");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_fault_spoils_what_depends_on_it_and_nothing_else),
        cmocka_unit_test(channel_8_is_a_pressure_only_where_kellers_table_says_so),
        cmocka_unit_test(bit_7_is_a_conductivity_error_only_on_an_x2),
        cmocka_unit_test(ch0_has_the_unit_of_its_mode),
        cmocka_unit_test(each_firmware_takes_only_its_own_bits_and_values),
        cmocka_unit_test(switch_thresholds_ended_with_their_outputs_and_10_40_cannot_scale_ch0),
        cmocka_unit_test(every_device_in_kellers_table_has_a_name),
        cmocka_unit_test(kinship_promises_no_function_and_allows_only_the_cautious_writes),
        cmocka_unit_test(a_date_is_no_float_but_a_loggers_coefficient_99_is),
        cmocka_unit_test(memory_lasts_as_long_as_the_loggers_manual_says),
        cmocka_unit_test(a_trace_names_a_value_as_what_it_is_on_that_device),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
