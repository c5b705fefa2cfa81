#include "gateway/config/keys.h"

#include "gateway/config/values.h"
#include "keller/bytes.h"
#include "keller/endpoint.h"

#include <ctype.h>
#include <math.h>

#define DAY_MS 86400000
#define DEGREE_SIGN "\xC2\xB0"

enum {
    MAX_UNITS = 24
};

// clang-format off
#define GATEWAY(member) .offset = offsetof(struct gateway_config, member)
#define BUS(member) .offset = offsetof(struct bus_config, member)
#define DEVICE(member) .offset = offsetof(struct device_config, member)
#define KELLER(member) .is_for_keller = true, DEVICE(member)
#define FROM_TO(first, last) .lowest = (first), .highest = (last)
#define ONE_OF(...) .choices = (const char *const[]){__VA_ARGS__, NULL}
#define WORD_ORDERS ONE_OF("ABCD", "CDAB", "BADC", "DCBA")

static const struct key gateway_keys[] = {
    {"listen",             "127.0.0.1:5020", KEY_ENDPOINT, GATEWAY(listen)},
    {"http",               "",               KEY_ENDPOINT, GATEWAY(http)},
    {"allow",              "",               KEY_ACCESS,   GATEWAY(allow)},
    {"allow_write",        "127.0.0.1, ::1", KEY_ACCESS,   GATEWAY(allow_write)},
    {"max_clients",        "256",            KEY_NUMBER,   GATEWAY(max_clients), FROM_TO(1, 65535)},
    {"request_timeout_ms", "2000",           KEY_NUMBER,   GATEWAY(request_timeout_ms), FROM_TO(1, 600000)},
    {"log_level",          "info",           KEY_CHOICE,   GATEWAY(log_level), ONE_OF("error", "warning", "info", "debug")},
    {"word_order",         "ABCD",           KEY_CHOICE,   GATEWAY(word_order), WORD_ORDERS},
    {"control",            "on",             KEY_CHOICE,   GATEWAY(has_control_socket), ONE_OF("off", "on")},
};

static const struct key bus_keys[] = {
    {"port",       "",     KEY_PORT,         BUS(line.port)},
    {"baud",       "9600", KEY_BAUD,         BUS(line.baud)},
    {"parity",     "none", KEY_CHOICE,       BUS(line.parity), .choices = parity_names},
    {"stop_bits",  "1",    KEY_SMALL,        BUS(line.stop_bits), FROM_TO(1, 2)},
    {"echo",       "auto", KEY_CHOICE,       BUS(echo), ONE_OF("auto", "on", "off")},
    {"direction",  "auto", KEY_CHOICE,       BUS(line.direction), ONE_OF("auto", "kernel", "rts", "rts-inverted")},
    {"timeout_ms", "auto", KEY_NUMBER,       BUS(timeout_ms), FROM_TO(1, 10000),
     .auto_means = "by family"},
    {"gap_ms",     "auto", KEY_MILLISECONDS, BUS(gap_us), FROM_TO(0, 1000),
     .auto_means = "by the families on the bus"},
    {"retries",    "2",    KEY_NUMBER,       BUS(retries), FROM_TO(0, 10)},
    {"discover",   "",     KEY_ADDRESSES,    BUS(discover)},
    {"listen",     "",     KEY_ENDPOINT,     BUS(listen)},
};

static const struct key device_keys[] = {
    {"bus",                 "",            KEY_NAME,       DEVICE(bus_name)},
    {"address",             "",            KEY_NUMBER,     DEVICE(address), FROM_TO(1, UINT8_MAX)},
    {"unit_id",             "",            KEY_NUMBER,     DEVICE(unit_id), FROM_TO(1, LAST_UNIT)},
    {"listen",              "",            KEY_ENDPOINT,   DEVICE(listen)},
    {"protocol",            "keller",      KEY_CHOICE,     DEVICE(protocol), ONE_OF("keller", "modbus")},
    {"serial",              "",            KEY_NUMBER,     DEVICE(serial), FROM_TO(0, UINT32_MAX)},
    {"channels",            "auto",        KEY_CHANNELS,   KELLER(channels)},
    {"poll_ms",             "auto",        KEY_NUMBER,     KELLER(poll_ms), FROM_TO(0, DAY_MS),
     .auto_means = "1000, or 60000 for a battery logger"},
    {"temperature_poll_ms", "auto",        KEY_NUMBER,     KELLER(temperature_poll_ms), FROM_TO(0, DAY_MS),
     .auto_means = "poll_ms, but at least 1000"},
    {"max_age_ms",          "auto",        KEY_NUMBER,     KELLER(max_age_ms), FROM_TO(1, INT64_C(7) * DAY_MS),
     .auto_means = "three poll periods or bus cycles, at least 2000"},
    {"f3",                  "passthrough", KEY_CHOICE,     KELLER(f3), ONE_OF("passthrough", "cache")},
    {"word_order",          "ABCD",        KEY_CHOICE,     KELLER(map.word_order), WORD_ORDERS},
    {"on_fault",            "exception",   KEY_CHOICE,     KELLER(map.on_fault), ONE_OF("exception", "nan", "hold")},
    {"invalid_value",       "nan",         KEY_SUBSTITUTE, KELLER(map.invalid_value)},
    {"pressure_unit",       "bar",         KEY_UNIT,       KELLER(map.pressure_unit), .units = pressure_units},
    {"temperature_unit",    "C",           KEY_UNIT,       KELLER(map.temperature_unit), .units = temperature_units},
    {"timeout_ms",          "auto",        KEY_NUMBER,     DEVICE(timeout_ms), FROM_TO(1, 10000),
     .auto_means = "the bus's"},
    {"pause_ms",            "auto",        KEY_NUMBER,     DEVICE(pause_ms), FROM_TO(0, 5000),
     .auto_means = "learned for another maker's device"},
    {"silence_ms",          "auto",        KEY_NUMBER,     DEVICE(silence_ms), FROM_TO(0, 5000),
     .auto_means = "learned for another maker's device"},
    {"writes",              "off",         KEY_CHOICE,     DEVICE(writes), ONE_OF("off", "on")},
};
// clang-format on

_Static_assert(KELLER_COUNT(device_keys) <= MAX_KEYS, "struct origin has a line for each key");
_Static_assert(sizeof(enum word_order) == sizeof(unsigned), "choices are stored as unsigned");

const struct section_kind gateway_section = {"gateway", gateway_keys, KELLER_COUNT(gateway_keys)};
const struct section_kind bus_section = {"bus", bus_keys, KELLER_COUNT(bus_keys)};
const struct section_kind device_section = {"device", device_keys, KELLER_COUNT(device_keys)};

static bool is_spelling_of(const char *written, const char *name)
{
    for (; *name != '\0'; written++, name++)
        if (tolower((unsigned char)*written) != *name &&
            !(*name == '_' && (*written == '-' || *written == ' ')))
            return false;
    return *written == '\0';
}

const struct key *key_named(const struct section_kind *kind, const char *name)
{
    for (size_t i = 0; i < kind->key_count; i++)
        if (is_spelling_of(name, kind->keys[i].name))
            return &kind->keys[i];
    return NULL;
}

unsigned key_line(const struct section_kind *kind, const struct origin *origin, const char *name)
{
    return origin->key_lines[key_named(kind, name) - kind->keys];
}

bool key_has_effect(const struct key *key, const void *section)
{
    return !key->is_for_keller ||
           ((const struct device_config *)section)->protocol == PROTOCOL_KELLER;
}

static bool asks_for_unset(const struct key *key, const char *text)
{
    return !isdigit((unsigned char)key->default_text[0]) &&
           (*text == '\0' || strcasecmp(text, key->default_text) == 0);
}

static bool parse_number(const struct key *key, const char *text, int64_t *number,
                         struct keller_error *error)
{
    double real;
    uint16_t mask;
    if (asks_for_unset(key, text)) {
        *number = UNSET;
    } else if (key->type == KEY_CHANNELS) {
        if (!parse_channels(text, &mask, error))
            return false;
        *number = mask;
    } else if (key->type == KEY_MILLISECONDS) {
        if (!parse_real(text, &real, error) || real < 0 || real > (double)key->highest)
            return keller_fail(error, "write auto, or a number from 0 to %lld such as 3.5",
                               (long long)key->highest);
        *number = llround(real * 1000);
    } else {
        return parse_integer(text, key->lowest, key->highest, number, error);
    }
    return true;
}

static bool parse_unit(const struct key *key, const char *text, unsigned *unit,
                       struct keller_error *error)
{
    const char *names[MAX_UNITS + 1] = {0};
    for (size_t i = 0; i < MAX_UNITS && key->units[i].name; i++)
        names[i] = key->units[i].name;
    if (strncmp(text, DEGREE_SIGN, strlen(DEGREE_SIGN)) == 0)
        text += strlen(DEGREE_SIGN);
    return parse_choice(text, names, unit, error);
}

static bool parse_text(const struct key *key, const char *text, char *stored, size_t size,
                       struct keller_error *error)
{
    struct keller_endpoint endpoint;
    bool is_tcp = key->type == KEY_PORT && keller_is_tcp_port(text);
    if (key->type == KEY_ENDPOINT && strcasecmp(text, "off") == 0)
        text = "";
    if (key->type == KEY_PORT && !keller_check_port_name(text, error))
        return false;
    if (strlen(text) >= size)
        return keller_fail(error, "write at most %zu characters", size - 1);
    if (!is_tcp && (key->type != KEY_ENDPOINT || *text == '\0')) {
        snprintf(stored, size, "%s", text);
        return true;
    }
    if (!keller_endpoint_parse(text + (is_tcp ? strlen(KELLER_TCP_PREFIX) : 0), &endpoint, error))
        return false;
    /* One spelling, so that two of them can be compared. */
    for (char *each = endpoint.host; *each != '\0' && *each != '%'; each++)
        *each = (char)tolower((unsigned char)*each);
    snprintf(stored, size, strchr(endpoint.host, ':') ? "%s[%s]:%s" : "%s%s:%s",
             is_tcp ? KELLER_TCP_PREFIX : "", endpoint.host, endpoint.port);
    return true;
}

static bool parse_substitute(const char *text, float *substitute, struct keller_error *error)
{
    double real = (double)NAN;
    if (strcasecmp(text, "nan") != 0 && !parse_real(text, &real, error))
        return keller_fail(error, "write nan, or a number such as -9999");
    *substitute = (float)real;
    return true;
}

bool key_parse(const struct key *key, void *section, const char *text, struct keller_error *error)
{
    void *field = (char *)section + key->offset;
    int64_t number;
    switch (key->type) {
    case KEY_NUMBER:
    case KEY_MILLISECONDS:
    case KEY_CHANNELS:
        return parse_number(key, text, field, error);
    case KEY_SMALL:
        if (!parse_integer(text, key->lowest, key->highest, &number, error))
            return false;
        *(unsigned *)field = (unsigned)number;
        return true;
    case KEY_BAUD:
        return parse_baud(text, field, error);
    case KEY_CHOICE:
        return parse_choice(text, key->choices, field, error);
    case KEY_UNIT:
        return parse_unit(key, text, field, error);
    case KEY_NAME:
        return parse_text(key, text, field, NAME_SIZE, error);
    case KEY_PORT:
        return parse_text(key, text, field, sizeof(struct keller_line_settings){0}.port, error);
    case KEY_ENDPOINT:
        return parse_text(key, text, field, ENDPOINT_SIZE, error);
    case KEY_ACCESS:
        return parse_access_list(text, field, error);
    case KEY_ADDRESSES:
        return parse_addresses(text, field, error);
    case KEY_SUBSTITUTE:
        return parse_substitute(text, field, error);
    }
    return false;
}

static void print_number(const struct key *key, int64_t number, struct keller_text *text)
{
    if (number == UNSET)
        keller_append(text, "%s", key->default_text);
    else if (key->type == KEY_CHANNELS)
        print_channels((unsigned)number, text);
    else if (key->type == KEY_MILLISECONDS)
        keller_append(text, "%.7g", (double)number / 1000);
    else
        keller_append(text, "%lld", (long long)number);
}

static void print_access_list(const struct access_list *list, struct keller_text *text)
{
    for (size_t i = 0; i < list->count; i++) {
        keller_append(text, "%s", i > 0 ? ", " : "");
        network_print(&list->networks[i], text);
    }
}

void key_print(const struct key *key, const void *section, struct keller_text *text)
{
    const void *field = (const char *)section + key->offset;
    switch (key->type) {
    case KEY_NUMBER:
    case KEY_MILLISECONDS:
    case KEY_CHANNELS:
        print_number(key, *(const int64_t *)field, text);
        break;
    case KEY_SMALL:
    case KEY_BAUD:
        keller_append(text, "%u", *(const unsigned *)field);
        break;
    case KEY_CHOICE:
        keller_append(text, "%s", key->choices[*(const unsigned *)field]);
        break;
    case KEY_UNIT:
        keller_append(text, "%s", key->units[*(const unsigned *)field].name);
        break;
    case KEY_NAME:
    case KEY_PORT:
    case KEY_ENDPOINT:
        keller_append(text, "%s", (const char *)field);
        break;
    case KEY_ACCESS:
        print_access_list(field, text);
        break;
    case KEY_ADDRESSES:
        print_addresses(field, text);
        break;
    case KEY_SUBSTITUTE:
        keller_append(text, "%.9g", (double)*(const float *)field);
        break;
    }
}

void section_set_defaults(const struct section_kind *kind, void *section)
{
    struct keller_error ignored;
    for (size_t i = 0; i < kind->key_count; i++)
        key_parse(&kind->keys[i], section, kind->keys[i].default_text, &ignored);
}

static bool access_lists_are_equal(const struct access_list *one, const struct access_list *other)
{
    bool are_equal = one->count == other->count;
    for (size_t i = 0; are_equal && i < one->count; i++)
        are_equal = IN6_ARE_ADDR_EQUAL(&one->networks[i].address, &other->networks[i].address) &&
                    one->networks[i].prefix_bits == other->networks[i].prefix_bits;
    return are_equal;
}

static bool fields_are_equal(enum key_type type, const void *one, const void *other)
{
    switch (type) {
    case KEY_NUMBER:
    case KEY_MILLISECONDS:
    case KEY_CHANNELS:
        return *(const int64_t *)one == *(const int64_t *)other;
    case KEY_SMALL:
    case KEY_BAUD:
    case KEY_CHOICE:
    case KEY_UNIT:
        return *(const unsigned *)one == *(const unsigned *)other;
    case KEY_NAME:
    case KEY_PORT:
    case KEY_ENDPOINT:
        return strcmp(one, other) == 0;
    case KEY_ACCESS:
        return access_lists_are_equal(one, other);
    case KEY_ADDRESSES:
        return memcmp(one, other, sizeof(struct address_set)) == 0;
    case KEY_SUBSTITUTE:
        /* By its bits, so that NaN equals NaN. */
        return keller_bits_of(*(const float *)one) == keller_bits_of(*(const float *)other);
    }
    return false;
}

bool sections_are_equal(const struct section_kind *kind, const void *one, const void *other)
{
    for (const struct key *key = kind->keys; key < kind->keys + kind->key_count; key++)
        if (!fields_are_equal(key->type, (const char *)one + key->offset,
                              (const char *)other + key->offset))
            return false;
    return true;
}
