#include "keller/sim/control.h"

#include "keller/bytes.h"
#include "keller/calendar.h"
#include "keller/channel.h"
#include "keller/sim/recorder.h"

#include <math.h>
#include <stdlib.h>
#include <strings.h>

struct addresses {
    unsigned long first;
    unsigned long last;
};

enum field_type {
    FLAG,
    REAL,
    BYTE,
    WHOLE
};

#define FIELD(member) offsetof(struct sim_device, member)

static const struct {
    const char *name;
    enum field_type type;
    size_t offset;
    double highest;
} fields[] = {
    {"serial", WHOLE, FIELD(serial), UINT32_MAX},
    {"stat", BYTE, FIELD(forced_stat), UINT8_MAX},
    {"stamp", FLAG, FIELD(stamps_values), 1},
    {"t1", REAL, FIELD(t1_ms), 60000},
    {"dead", FLAG, FIELD(faults.dead), 1},
    {"noise", FLAG, FIELD(faults.noisy), 1},
    {"drop", REAL, FIELD(faults.dropped), 100},
    {"corrupt", REAL, FIELD(faults.corrupted), 100},
    {"cut", REAL, FIELD(faults.cut), 100},
    {"pieces", REAL, FIELD(faults.in_pieces), 100},
    {"late", REAL, FIELD(faults.late), 100},
    {"late_min", REAL, FIELD(faults.late_min_ms), 60000},
    {"late_max", REAL, FIELD(faults.late_max_ms), 60000},
    {"mute", WHOLE, FIELD(faults.muted_function), UINT8_MAX},
};

static bool parse_number(const char *text, double *number)
{
    char *end;
    *number = strtod(text, &end);
    if (strcmp(text, "on") == 0 || strcmp(text, "off") == 0)
        *number = text[1] == 'n';
    else if (end == text || *end != '\0')
        return false;
    return true;
}

static bool parse_bounded(const char *text, double lowest, double highest, double *number,
                          struct keller_error *error)
{
    return (parse_number(text, number) && *number >= lowest && *number <= highest) ||
           keller_fail(error, "'%s' is not a number from %.0f to %.0f", text, lowest, highest);
}

/* For "k64": the 64, if below `limit`. Otherwise -1. */
static long numbered(const char *name, const char *prefix, unsigned long limit)
{
    size_t length = strlen(prefix);
    if (strncmp(name, prefix, length) != 0)
        return -1;
    char *end;
    unsigned long number = strtoul(name + length, &end, 10);
    return end > name + length && *end == '\0' && number < limit ? (long)number : -1;
}

static bool set_field(struct sim_device *device, size_t field, const char *text,
                      struct keller_error *error)
{
    double number;
    if (!parse_bounded(text, 0, fields[field].highest, &number, error))
        return false;
    void *target = (char *)device + fields[field].offset;
    if (fields[field].type == FLAG)
        *(bool *)target = number != 0;
    else if (fields[field].type == REAL)
        *(double *)target = number;
    else if (fields[field].type == BYTE)
        *(uint8_t *)target = (uint8_t)number;
    else
        *(uint32_t *)target = (uint32_t)number;
    return true;
}

static bool set_float(float *target, const char *text, struct keller_error *error)
{
    double number;
    if (!parse_number(text, &number))
        return keller_fail(error, "'%s' is not a number", text);
    *target = (float)number;
    return true;
}

static bool set_channel(struct sim_device *device, unsigned channel, const char *text,
                        struct keller_error *error)
{
    device->fixed_channels &= (uint16_t) ~(1U << channel);
    if (strcmp(text, "moving") == 0)
        return true;
    if (!set_float(&device->fixed_values[channel], text, error))
        return false;
    device->fixed_channels |= (uint16_t)(1U << channel);
    return true;
}

static bool set_page(uint8_t page[KELLER_PAGE_SIZE], const char *hex, struct keller_error *error)
{
    size_t digits = strspn(hex, "0123456789abcdefABCDEF");
    if (hex[digits] != '\0' || digits % 2 != 0 || digits / 2 > KELLER_PAGE_SIZE)
        return keller_fail(error, "a page is up to 64 bytes in hex");
    for (size_t i = 0; i < digits / 2; i++)
        page[i] = (uint8_t)strtoul((const char[]){hex[2 * i], hex[2 * i + 1], '\0'}, NULL, 16);
    return true;
}

static bool set_on_recorder(struct sim_device *device, const char *name, const char *text,
                            struct keller_error *error)
{
    struct sim_recorder *recorder = device->recorder;
    long page = numbered(name, "page", recorder->pages);
    double number = 0;
    bool done = true;
    if (page >= 0)
        done = set_page(recorder->memory[page], text, error);
    else if (strcmp(name, "note") == 0)
        sim_recorder_note(recorder, text);
    else if (strcmp(name, "clock") == 0)
        done = keller_time_parse(text, &recorder->clock) ||
               keller_fail(error, "write a time like 2026-01-31T12:00:00");
    else if (strcmp(name, "skip") == 0 && (done = parse_bounded(text, 0, 4e7, &number, error)))
        sim_recorder_skip(device, (uint32_t)number);
    else if (strcmp(name, "battery") == 0 && (done = parse_bounded(text, 0, 100, &number, error)))
        recorder->battery = (uint8_t)number;
    else if (strcmp(name, "erase") == 0 &&
             (done = parse_bounded(text, SIM_TEXT_PAGES + 4, device->model->pages, &number, error)))
        sim_recorder_erase(recorder, (unsigned)number);
    else if (strcmp(name, "active") == 0 &&
             (done = parse_bounded(text, 0, recorder->pages - SIM_TEXT_PAGES - 1, &number, error)))
        recorder->active_page = (unsigned)number;
    else if (done)
        return keller_fail(error, "there is no setting '%s'; see `keller-gateway sim --help`",
                           name);
    return done;
}

static bool set(struct sim_device *device, const char *assignment, struct keller_error *error)
{
    char name[32];
    const char *text = strchr(assignment, '=');
    if (!text || text - assignment >= (ptrdiff_t)sizeof name)
        return keller_fail(error, "write NAME=VALUE, not '%s'", assignment);
    struct keller_text copy = keller_text_in(name, sizeof name);
    keller_append(&copy, "%.*s", (int)(text++ - assignment), assignment);

    for (size_t i = 0; i < KELLER_COUNT(fields); i++)
        if (strcmp(name, fields[i].name) == 0)
            return set_field(device, i, text, error);
    long number = keller_channel_named(name);
    if (number >= 0)
        return set_channel(device, (unsigned)number, text, error);
    number = numbered(name, "k", KELLER_COEFFICIENTS);
    if (number >= 0)
        return set_float(&device->coefficients[number], text, error);
    number = numbered(name, "b", KELLER_CONFIG_BYTES);
    double byte;
    if (number >= 0 && parse_bounded(text, 0, UINT8_MAX, &byte, error)) {
        device->config[number] = (uint8_t)byte;
        return true;
    }
    if (number >= 0)
        return false;
    if (device->recorder)
        return set_on_recorder(device, name, text, error);
    return keller_fail(error, "there is no setting '%s' on a %s; see `keller-gateway sim --help`",
                       name, device->model->name);
}

/* `assignments` are separated by commas or spaces. */
static bool set_all(struct sim_device *device, const char *assignments, struct keller_error *error)
{
    while (*(assignments += strspn(assignments, ", ")) != '\0') {
        char assignment[256];
        size_t length = strcspn(assignments, ", ");
        struct keller_text copy = keller_text_in(assignment, sizeof assignment);
        keller_append(&copy, "%.*s", (int)length, assignments);
        if (!set(device, assignment, error))
            return false;
        assignments += length;
    }
    return true;
}

static bool parse_addresses(const char *text, struct addresses *addresses,
                            struct keller_error *error)
{
    char *end;
    addresses->first = addresses->last = strtoul(text, &end, 10);
    if (*end == '-')
        addresses->last = strtoul(end + 1, &end, 10);
    return (*end == '\0' && addresses->first >= 1 && addresses->first <= addresses->last &&
            addresses->last <= KELLER_LAST_BUS_ADDRESS) ||
           keller_fail(error, "'%s' is not an address from 1 to 249, or a range like 1-8", text);
}

bool sim_add_devices(struct sim_bus *bus, char *description, int64_t now,
                     struct keller_error *error)
{
    struct addresses addresses;
    if (!parse_addresses(strsep(&description, ":"), &addresses, error))
        return false;
    const char *name = description ? strsep(&description, ", ") : "5.20";
    const struct sim_model *model = sim_model_named(name);
    if (!model)
        return keller_fail(error, "there is no model '%s'; see `keller-gateway sim --help`", name);

    for (unsigned long address = addresses.first; address <= addresses.last; address++) {
        if (bus->device_count == SIM_MAX_DEVICES)
            return keller_fail(error, "a bus takes at most %d devices", SIM_MAX_DEVICES);
        struct sim_device *device = sim_device_new(model, (uint8_t)address, bus->format.baud, now);
        if (!device)
            return keller_fail(error, "out of memory");
        if (description && !set_all(device, description, error)) {
            sim_device_free(device);
            return false;
        }
        bus->devices[bus->device_count++] = device;
    }
    return true;
}

static void append_real(struct keller_text *answer, const char *name, float value)
{
    if (isfinite(value))
        keller_append(answer, ", \"%s\": %.9g", name, (double)value);
}

static void show(const struct sim_device *device, struct keller_text *answer)
{
    keller_append(answer, "{\"address\": %u, \"serial\": %lu, \"baud\": %u", device->address,
                  (unsigned long)device->serial, device->baud);
    append_real(answer, "output_offset", device->output_scaling[0]);
    append_real(answer, "output_gain", device->output_scaling[1]);
    for (unsigned i = 0; i <= device->model->last_coefficient; i++) {
        char name[16];
        struct keller_text text = keller_text_in(name, sizeof name);
        keller_append(&text, "k%u", i);
        append_real(answer, name, device->coefficients[i]);
    }
    for (unsigned i = 0; i < KELLER_CONFIG_BYTES; i++)
        keller_append(answer, ", \"b%u\": %u", i, device->config[i]);
    keller_append(answer, "}");
}

static void report_counts(const struct sim_bus *bus, struct addresses addresses,
                          struct keller_text *answer)
{
    keller_append(answer, "{\"gap_violations\": %llu, \"bytes\": %llu",
                  (unsigned long long)bus->gap_violations, (unsigned long long)bus->bytes_on_wire);
    for (unsigned function = 0; function <= UINT8_MAX; function++) {
        unsigned long total = 0;
        for (size_t i = 0; i < bus->device_count; i++)
            if (bus->devices[i]->address >= addresses.first &&
                bus->devices[i]->address <= addresses.last)
                total += bus->devices[i]->requests[function];
        if (total > 0)
            keller_append(answer, ", \"F%u\": %lu", function, total);
    }
    keller_append(answer, "}");
}

static void remove_device(struct sim_bus *bus, size_t index)
{
    sim_device_free(bus->devices[index]);
    for (bus->device_count--; index < bus->device_count; index++)
        bus->devices[index] = bus->devices[index + 1];
}

static bool obey_on_devices(struct sim_bus *bus, const char *verb, struct addresses addresses,
                            const char *rest, int64_t now, struct keller_text *answer,
                            struct keller_error *error)
{
    bool found = false;
    for (size_t i = bus->device_count; i-- > 0;) {
        struct sim_device *device = bus->devices[i];
        if (device->address < addresses.first || device->address > addresses.last)
            continue;
        if (device->recorder)
            sim_recorder_catch_up(device, now);
        if (strcmp(verb, "remove") == 0)
            remove_device(bus, i);
        else if (strcmp(verb, "restart") == 0)
            sim_device_power_up(device);
        else if (strcmp(verb, "show") == 0 && !found)
            show(device, answer);
        else if (strcmp(verb, "set") == 0 && !set_all(device, rest, error))
            return false;
        found = true;
    }
    return found || keller_fail(error, "no device has that address");
}

static bool obey(struct sim_bus *bus, char *line, int64_t now, struct keller_text *answer,
                 struct keller_error *error)
{
    static const char *const addressed[] = {"set", "show", "restart", "remove", "replace", "count"};
    const char *verb = strsep(&line, " ");
    if (line && strcmp(verb, "add") == 0)
        return sim_add_devices(bus, line, now, error);
    if (line && strcmp(verb, "babble") == 0) {
        bus->babbles = strcmp(line, "on") == 0;
        return true;
    }
    size_t known = 0;
    while (known < KELLER_COUNT(addressed) && strcmp(verb, addressed[known]) != 0)
        known++;
    if (!line || known == KELLER_COUNT(addressed))
        return keller_fail(error, "write add, replace, set, show, restart, remove or count and an "
                                  "address, or babble on|off");

    char selector[16];
    struct keller_text copy = keller_text_in(selector, sizeof selector);
    size_t length = strcspn(line, " :");
    keller_append(&copy, "%.*s", (int)length, line);
    struct addresses addresses;
    if (!parse_addresses(selector, &addresses, error))
        return false;
    if (strcmp(verb, "count") == 0) {
        report_counts(bus, addresses, answer);
        return true;
    }
    if (strcmp(verb, "replace") == 0)
        return obey_on_devices(bus, "remove", addresses, "", now, answer, error) &&
               sim_add_devices(bus, line, now, error);
    return obey_on_devices(bus, verb, addresses, line + length, now, answer, error);
}

void sim_obey(struct sim_bus *bus, char *line, int64_t now, struct keller_text *answer)
{
    struct keller_error error;
    if (!obey(bus, line, now, answer, &error))
        keller_append(answer, "error: %s", error.text);
    else if (answer->length == 0)
        keller_append(answer, "ok");
}
