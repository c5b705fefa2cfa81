#include "gateway/cli/report_findings.h"

#include "gateway/json.h"
#include "keller/bytes.h"
#include "keller/text.h"
#include "mapping/native.h"

#include <math.h>

/* The most that a USB adapter holds a reply back. */
#define ADAPTER_DELAY_US 16000

struct findings {
    const struct report *report;
    struct keller_device device; /* answers from the report */
    const struct keller_family *family;
    json_t *differences;
};

/* Takes over the three strings. */
static void differ(const struct findings *findings, json_t *subject, json_t *table, json_t *device)
{
    json_array_append_new(findings->differences, json_pack("{s:o, s:o, s:o}", "subject", subject,
                                                           "table", table, "device", device));
}

static json_t *outcome_in_words(const struct report_exchange *exchange)
{
    if (report_data(exchange))
        return json_string("answers");
    if (report_exception(exchange) != REPORT_NO_EXCEPTION)
        return json_sprintf("exception %d", report_exception(exchange));
    return json_string(exchange->outcome == REPORT_SILENCE ? "no reply" : "garbled reply");
}

static enum keller_status answer_from_report(void *context, const struct keller_request *request,
                                             struct keller_reply *reply)
{
    const struct report *report = ((const struct findings *)context)->report;
    const struct report_exchange *exchange =
        report_find(report, request->function, request->data, request->length);
    if (!exchange)
        return KELLER_NO_ITEM;
    return exchange->outcome == REPORT_REPLY
               ? keller_decode(request, exchange->reply, exchange->reply_length, reply)
               : KELLER_TIMEOUT;
}

static void compare_function(const struct findings *findings, uint8_t function, bool is_expected)
{
    const struct report_exchange *best = report_find_any(findings->report, function);
    if (best && (report_data(best) != NULL) != is_expected)
        differ(findings, json_sprintf("F%u", function),
               json_string(is_expected ? "answers" : "lacks it"), outcome_in_words(best));
}

static void compare_functions(const struct findings *findings)
{
    static const struct {
        uint8_t function;
        unsigned feature; /* 0: every device has it */
    } functions[] = {
        {KELLER_F69_READ_SERIAL, 0},
        {KELLER_F73_READ_CHANNEL, 0},
        {KELLER_F30_READ_COEFFICIENT, KELLER_HAS_COEFFICIENTS},
        {KELLER_F32_READ_BYTE, KELLER_HAS_CONFIG_BYTES},
        {KELLER_F100_READ_INDEX, KELLER_HAS_CONFIG_INDEXES},
        {KELLER_F92_READ_RECORDING, KELLER_HAS_LOGGER},
        {KELLER_F67_READ_MEMORY, KELLER_HAS_LOGGER},
        {KELLER_F68_READ_PAGES, KELLER_HAS_LOGGER},
        {KELLER_F0_READ_CTD, KELLER_HAS_CTD},
    };
    const struct keller_family *family = findings->family;
    for (size_t i = 0; i < KELLER_COUNT(functions); i++) {
        unsigned feature = functions[i].feature;
        if (!(family->doubtful_features & feature))
            compare_function(findings, functions[i].function,
                             (family->features & feature) == feature);
    }
    compare_function(findings, KELLER_F3_READ_REGISTERS, family->native_limit > 0);
}

static bool has_function(const struct findings *findings, uint8_t function)
{
    return report_data(report_find_any(findings->report, function)) != NULL;
}

/* `beyond` is the first number that the gateway has no room for. */
static void compare_items(const struct findings *findings, uint8_t function, const char *noun,
                          const struct keller_range *listed, unsigned beyond)
{
    bool lists_count = !(findings->family->features & KELLER_UNDOCUMENTED);
    if (!has_function(findings, function))
        return;
    for (unsigned number = 0; number <= beyond && number <= UINT8_MAX; number++) {
        const struct report_exchange *item = report_find_item(findings->report, function, number);
        bool is_missing = lists_count && keller_in_ranges(listed, number) && !report_data(item);
        if (item && (is_missing || (number == beyond && report_data(item))))
            differ(findings, json_sprintf("F%u %s %u", function, noun, number),
                   json_string(is_missing ? "answers" : "lacks it"), outcome_in_words(item));
    }
}

static void compare_places(const struct findings *findings)
{
    for (unsigned number = 0; number < KELLER_CONFIG_BYTES; number++) {
        struct keller_index_place place;
        if (!keller_in_ranges(findings->family->config_bytes, number) ||
            !keller_place_of_byte(number, &place) ||
            !has_function(findings, KELLER_F100_READ_INDEX))
            continue;
        const struct report_exchange *index =
            report_find_item(findings->report, KELLER_F100_READ_INDEX, place.index);
        const uint8_t *parameters = report_data(index);
        const uint8_t *byte =
            report_data(report_find_item(findings->report, KELLER_F32_READ_BYTE, number));
        if (index && (parameters ? byte && *byte != parameters[place.parameter] : !byte))
            differ(findings,
                   json_sprintf("F100 index %u, parameter %u", place.index, place.parameter),
                   byte ? json_sprintf("byte %u, which is %u", number, *byte)
                        : json_sprintf("byte %u", number),
                   parameters ? json_sprintf("%u", parameters[place.parameter])
                              : outcome_in_words(index));
    }
}

static const struct report_exchange *channel_of(const struct findings *findings, unsigned channel)
{
    return report_find_item(findings->report, KELLER_F73_READ_CHANNEL, channel);
}

static bool is_marked_inactive(const struct findings *findings, unsigned channel)
{
    const uint8_t *data = report_data(channel_of(findings, channel));
    return data && isnan(keller_get_float(data)) && data[4] == 0;
}

static void compare_channels(struct findings *findings)
{
    uint16_t active = 0;
    if (!has_function(findings, KELLER_F73_READ_CHANNEL) ||
        keller_read_active_channels(&findings->device, &active) != KELLER_OK)
        return;
    /* Old firmware gives a number for each channel up to its last, active or not. */
    bool marks_inactive = false;
    for (unsigned channel = 0; channel < KELLER_CHANNELS; channel++)
        marks_inactive |= is_marked_inactive(findings, channel);
    for (unsigned channel = 0; channel < KELLER_CHANNELS; channel++) {
        const struct report_exchange *exchange = channel_of(findings, channel);
        const uint8_t *data = report_data(exchange);
        float value = data ? keller_get_float(data) : NAN;
        bool is_active = keller_has_channel(active, channel);
        bool is_beyond = channel > KELLER_TOB2 && active >> channel == 0;
        if (is_active && exchange && (!data || is_marked_inactive(findings, channel)))
            differ(findings, json_sprintf("F73 channel %u", channel), json_string("active"),
                   data ? json_string("NaN") : outcome_in_words(exchange));
        else if (!is_active && isfinite(value) && value != 0 && (marks_inactive || is_beyond))
            differ(findings, json_sprintf("F73 channel %u", channel), json_string("inactive"),
                   json_sprintf("%.7g", (double)value));
    }
}

/* The same value as another function gave it, if the table says that the register holds it. */
static const uint8_t *stored_value(const struct findings *findings, const struct map_value *value)
{
    const struct keller_family *family = findings->family;
    if (value->row->source == SOURCE_SETTING &&
        keller_in_ranges(family->config_bytes, value->number))
        return report_data(report_find_item(findings->report, KELLER_F32_READ_BYTE, value->number));
    bool is_low = value->row->source == SOURCE_LOW_COEFFICIENT &&
                  keller_in_ranges(family->coefficients, value->number) &&
                  value->number + family->hidden_coefficients < value->row->count;
    if (is_low ||
        (value->row->source == SOURCE_EXTRA_COEFFICIENT && map_is_extra(family, value->address)))
        return report_data(
            report_find_item(findings->report, KELLER_F30_READ_COEFFICIENT, value->number));
    return NULL;
}

static json_t *hex_in_words(const char *lead, const uint8_t *bytes, size_t count)
{
    char words[48];
    struct keller_text text = keller_text_in(words, sizeof words);
    keller_append(&text, "%s", lead);
    keller_append_hex(&text, bytes, count);
    return json_string(words);
}

static void compare_register(const struct findings *findings, const struct map_value *value)
{
    const struct keller_family *family = findings->family;
    unsigned width = map_width(value->row);
    const struct report_exchange *exchange = report_find_registers(
        findings->report, value->address, native_frame_around(value->address).count);
    const uint8_t *data = report_data(exchange);
    const uint8_t *stored = stored_value(findings, value);
    bool is_native = keller_in_ranges(family->native_registers, value->address);
    /* Early firmware refuses a channel that has no value. */
    bool may_refuse =
        (family->features & KELLER_EARLY_F3) && exchange && exchange->outcome != REPORT_SILENCE;
    bool is_promised = stored || map_is_extra(family, value->address) ||
                       value->row->source == SOURCE_IDENTITY ||
                       (value->row->source == SOURCE_CHANNEL && !may_refuse);
    size_t size = width == 2 ? 4 : 1;
    if (exchange && (is_native ? is_promised && !data : data != NULL))
        differ(findings, json_sprintf("F3 register 0x%04X", (unsigned)value->address),
               json_string(is_native ? "answers" : "lacks it"), outcome_in_words(exchange));
    else if (data && stored && memcmp(data + 1 + 2 * width - size, stored, size) != 0)
        differ(findings, json_sprintf("F3 register 0x%04X", (unsigned)value->address),
               hex_in_words(width == 2 ? "as F30: " : "as F32: ", stored, size),
               hex_in_words("", data + 1, 2 * width));
}

static void compare_exception_crc(const struct findings *findings)
{
    size_t right = 0;
    size_t wrong = 0;
    for (size_t i = 0; i < findings->report->count; i++) {
        const struct report_exchange *exchange = &findings->report->exchanges[i];
        if (exchange->request[1] == KELLER_F3_READ_REGISTERS &&
            report_exception(exchange) != REPORT_NO_EXCEPTION)
            ++*(exchange->outcome == REPORT_REPLY ? &right : &wrong);
    }
    bool is_early = findings->family->features & KELLER_EARLY_F3;
    if (is_early ? right > wrong : wrong > right)
        differ(findings, json_string("CRC of F3 exceptions"),
               json_string(is_early ? "wrong" : "right"),
               json_string(is_early ? "right" : "wrong"));
}

static void compare_registers(const struct findings *findings)
{
    unsigned limit = findings->family->native_limit;
    unsigned most = report_most_registers(findings->report);
    if (limit == 0 || most == 0)
        return;
    if (most / 2 != limit / 2)
        differ(findings, json_string("F3 registers a frame"), json_sprintf("%u", limit),
               json_sprintf("%u", most));
    compare_exception_crc(findings);
    struct map_value value;
    for (bool more = map_value_from(0, &value); more; more = map_next_value(&value)) {
        struct map_value own = map_value_on(findings->family, value);
        compare_register(findings, &own);
    }
}

static void compare_logger(struct findings *findings)
{
    struct keller_logger_status logger;
    if (!has_function(findings, KELLER_F92_READ_RECORDING) ||
        !(findings->device.features & KELLER_HAS_LOGGER))
        return;
    enum keller_status status = keller_read_logger_status(&findings->device, &logger);
    if (status != KELLER_OK)
        differ(findings, json_string("logger status"), json_string("can be read"),
               json_string(status == KELLER_UNSUPPORTED ? "another layout of memory"
                                                        : keller_status_text(status)));
}

static uint32_t slowest_us(const struct report *report)
{
    uint32_t slowest = 0;
    for (size_t i = 0; i < report->count; i++)
        if (report->exchanges[i].outcome == REPORT_REPLY && report->exchanges[i].time_us > slowest)
            slowest = report->exchanges[i].time_us;
    return slowest;
}

static void compare_timing(const struct findings *findings)
{
    const struct report *report = findings->report;
    const struct keller_family *family = findings->family;
    size_t late = 0;
    for (size_t i = 0; i < report->count; i++)
        late += report->exchanges[i].outcome == REPORT_REPLY &&
                report->exchanges[i].time_us > family->reply_within_ms * 1000 + ADAPTER_DELAY_US;
    if (late > 0 && !report->is_through_gateway)
        differ(findings, json_string("reply time"),
               json_sprintf("within %u ms", family->reply_within_ms),
               json_sprintf("up to %u ms; %zu of %zu were late",
                            (unsigned)(slowest_us(report) / 1000), late, report->count));
    if (report->was_asleep && !(family->features & KELLER_SLEEPS))
        differ(findings, json_string("sleep"), json_string("stays awake"),
               json_string("lost the first frame"));
}

static json_t *last_answered(const struct report *report, uint8_t function, unsigned highest)
{
    for (unsigned number = highest + 1; number-- > 0;)
        if (report_data(report_find_item(report, function, number)))
            return json_integer(number);
    return json_null();
}

static json_t *limits_of(const struct report *report)
{
    unsigned registers = report_most_registers(report);
    return json_pack(
        "{s:o, s:o, s:o, s:o, s:o, s:o, s:o}", "last_channel",
        last_answered(report, KELLER_F73_READ_CHANNEL, KELLER_CHANNELS), "last_coefficient",
        last_answered(report, KELLER_F30_READ_COEFFICIENT, UINT8_MAX), "last_byte",
        last_answered(report, KELLER_F32_READ_BYTE, UINT8_MAX), "last_index",
        last_answered(report, KELLER_F100_READ_INDEX, UINT8_MAX), "last_recording_index",
        last_answered(report, KELLER_F92_READ_RECORDING, UINT8_MAX), "registers_a_frame",
        registers > 0 ? json_integer(registers) : json_null(), "slowest_reply_ms",
        report->is_through_gateway ? json_null() : json_real(slowest_us(report) / 1000.0));
}

json_t *report_findings(const struct report *report)
{
    struct keller_identity identity = report_identity(report);
    const struct keller_family *family = keller_family_of(&identity);
    struct findings findings = {
        .report = report,
        .device = {.link = {answer_from_report, &findings},
                   .reports_restarts = true,
                   .identity = identity,
                   .family = family,
                   .features = family->features},
        .family = family,
        .differences = json_array(),
    };
    if (family == keller_unknown_family())
        differ(&findings, json_sprintf("class %u.%u", identity.device_class, identity.group),
               json_string("has no row"), json_string("exists"));
    compare_functions(&findings);
    compare_channels(&findings);
    compare_items(&findings, KELLER_F73_READ_CHANNEL, "channel", NULL, KELLER_CHANNELS);
    compare_items(&findings, KELLER_F30_READ_COEFFICIENT, "coefficient", family->coefficients,
                  KELLER_COEFFICIENTS);
    compare_items(&findings, KELLER_F32_READ_BYTE, "byte", family->config_bytes,
                  KELLER_CONFIG_BYTES);
    compare_items(&findings, KELLER_F100_READ_INDEX, "index", NULL, KELLER_CONFIG_INDEXES);
    compare_places(&findings);
    compare_registers(&findings);
    compare_logger(&findings);
    compare_timing(&findings);

    json_t *untried = json_array();
    for (size_t i = 0; i < report->untried_count; i++)
        json_array_append_new(untried, json_text(report->untried[i]));
    json_t *result =
        json_pack("{s:s, s:I, s:o, s:o, s:o}", "source", report_source_names[report_source(report)],
                  "exchanges", (json_int_t)report->count, "limits", limits_of(report),
                  "differences", findings.differences, "untried", untried);
    json_add_identity(result, &identity, report_serial(report));
    return result;
}
