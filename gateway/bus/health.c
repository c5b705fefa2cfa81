#include "gateway/bus/health.h"

#include "gateway/config/values.h"

#include <stdarg.h>
#include <string.h>

/* Longer than a late reply is late, so that one of those does not take a device offline. */
#define RETRY_PAUSE (400 * KELLER_MS)
#define PROBE_INTERVAL KELLER_SECOND
#define NEVER_HEARD_LIMIT (2 * KELLER_SECOND)
#define TROUBLE_LOG_INTERVAL (600 * KELLER_SECOND)

enum {
    /* A device that shows signs of life gets this many times the tries of a silent one. */
    TRIES_IF_ALIVE = 4,
    RESTARTS_IN_A_ROW = 4,
};

void station_log(const struct station *station, enum log_level level, const char *format, ...)
{
    char message[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    log_line(station->bus->log, level, "device %s: %s", station->config.name, message);
}

void station_init(struct station *station)
{
    uint8_t address = (uint8_t)station->config.address;
    station->device = (struct keller_device){.link = keller_master_link(station->bus->master),
                                             .address = address,
                                             .reports_restarts = true};
    station->is_present = !station->is_discovered;
    station->view.snapshot.address = address;
    station->next_due = station->probe_due = KELLER_NEVER;
    station->background_slot = ITEM_COUNT;
    if (station_is_foreign(station)) {
        keller_master_mark_foreign(station->bus->master, address);
        station->foreign_probe = (struct keller_request){
            .dialect = KELLER_MODBUS, .function = 3, .length = 4, .data = {0, 0, 0, 1}};
    }
}

static void station_reschedule(struct station *station)
{
    int64_t due = KELLER_NEVER;
    for (size_t i = 0; i < POLL_COUNT && !station->is_missing; i++)
        due = keller_min(due, station->due[i]);
    station->next_due = keller_max(due, keller_max(station->held_until, station->warm_at));
}

static void identify_at(struct station *station, int64_t when)
{
    station->is_identified = false;
    station->background_slot = ITEM_COUNT;
    for (size_t i = 0; i < POLL_COUNT; i++)
        station->due[i] = when;
    station_reschedule(station);
}

void station_distrust(struct station *station)
{
    bus_lock(station->bus);
    memset(station->view.snapshot.items, 0, sizeof station->view.snapshot.items);
    bus_unlock(station->bus);
    identify_at(station, keller_now());
}

static void set_state(struct station *station, enum device_state state, const char *cause)
{
    bus_lock(station->bus);
    station->view.snapshot.state = state;
    snprintf(station->view.cause, sizeof station->view.cause, "%s", cause);
    bus_unlock(station->bus);
}

static void go_missing(struct station *station, int64_t probe_due)
{
    if (!station->is_missing)
        station->missing_since = keller_now();
    station->is_missing = true;
    station->answered_at = 0;
    station->probe_due = probe_due;
    station->held_until = 0;
    station->failures = station->silences = station->identifications = 0;
    identify_at(station, KELLER_NEVER);
}

void station_give_up(struct station *station, enum device_state state, const char *cause)
{
    go_missing(station, keller_now() + PROBE_INTERVAL);
    if (station->view.snapshot.state == state && strcmp(station->view.cause, cause) == 0)
        return;
    /* A port that has just opened leaves the cause empty, so the first real one is logged. */
    bool is_news = station->view.snapshot.state != state || station->view.cause[0] == '\0';
    set_state(station, state, cause);
    if (is_news)
        station_log(station, LEVEL_WARNING, "%s (bus %s, address %u): %s", device_state_text(state),
                    station->bus->config.name, station->device.address, cause);
}

void station_come_online(struct station *station)
{
    const struct snapshot *device = &station->view.snapshot;
    if (device->state == DEVICE_ONLINE)
        return;
    set_state(station, DEVICE_ONLINE, "");

    char details[256];
    char firmware[KELLER_FIRMWARE_TEXT];
    struct keller_text text = keller_text_in(details, sizeof details);
    if (station_is_foreign(station)) {
        keller_append(&text, "a Modbus RTU device");
    } else {
        keller_append(&text, "%s %s, serial number %lu, channels ", device->family->name,
                      keller_firmware_text(&device->identity, firmware),
                      (unsigned long)device->serial);
        print_channels(device->channels, &text);
    }
    station_log(station, LEVEL_INFO, "online (bus %s, address %u): %s", station->bus->config.name,
                station->device.address, details);
}

static void set_port_state(struct station *station, bool is_closed)
{
    bus_lock(station->bus);
    station->view.snapshot.port_is_closed = is_closed;
    bus_unlock(station->bus);
}

void station_port_opened(struct station *station, int64_t now)
{
    set_port_state(station, false);
    set_state(station, station->view.snapshot.state, "");
    go_missing(station, KELLER_NEVER);
    if (station->is_present) {
        station->is_missing = false;
        identify_at(station, now);
    }
}

void station_port_closed(struct station *station)
{
    go_missing(station, KELLER_NEVER);
    set_port_state(station, true);
    if (station->is_present)
        set_state(station, DEVICE_OFFLINE, keller_status_text(KELLER_LINE_DOWN));
}

static bool has_neighbours_online(const struct station *station)
{
    const struct bus *bus = station->bus;
    for (size_t i = 0; i < bus->station_count; i++)
        if (&bus->stations[i] != station && bus->stations[i].view.snapshot.state == DEVICE_ONLINE)
            return true;
    return false;
}

static const char *likely_cause(const struct station *station, enum keller_status status)
{
    bool bus_works = has_neighbours_online(station);
    switch (status) {
    case KELLER_TIMEOUT:
        return bus_works ? "other devices answer, so check this one's power, wiring, address and "
                           "baud rate"
                         : "check the power, the address, the baud rate, and whether A and B are "
                           "swapped";
    case KELLER_BAD_FRAME:
        return bus_works ? "likely an address clash (two devices on one address), or interference"
                         : "check the baud rate and parity, whether A and B are swapped, and for "
                           "an address clash or a second master";
    case KELLER_WRONG_ECHO:
        return "write echo = auto";
    case KELLER_RESTARTED:
        return "it does so again and again; check its power supply";
    default:
        return "is this a KELLER device? For another maker's, write protocol = modbus";
    }
}

static void go_offline(struct station *station, enum keller_status status)
{
    char cause[CAUSE_SIZE];
    snprintf(cause, sizeof cause, "%s; %s", keller_status_text(status),
             likely_cause(station, status));
    station_give_up(station, DEVICE_OFFLINE, cause);
}

void station_review(struct station *station, int64_t now)
{
    if (station->is_missing && station->is_present && station->view.cause[0] == '\0' &&
        now - station->missing_since > NEVER_HEARD_LIMIT)
        go_offline(station, station->last_failure);
}

/* Once for the bus, since noise would garble every address in turn. */
static void account_empty_address(struct station *station, enum keller_status status)
{
    struct bus *bus = station->bus;
    station->probe_due = KELLER_NEVER;
    if (status == KELLER_TIMEOUT || bus->warned_of_garbled_address)
        return;
    bus->warned_of_garbled_address = true;
    log_line(bus->log, LEVEL_WARNING, "bus %s: searching address %u: %s; %s", bus->config.name,
             station->device.address, keller_status_text(status), likely_cause(station, status));
}

static void account_failed_probe(struct station *station, enum keller_status status, int64_t now)
{
    if (!station->is_present)
        account_empty_address(station, status);
    else if (station->view.cause[0] == '\0' && ++station->silences <= station->bus->config.retries)
        station->probe_due = now + (station->silences > 1 ? RETRY_PAUSE : 0);
    else
        go_offline(station, status);
}

static void account_failure(struct station *station, enum keller_status status, bool is_alive)
{
    int64_t now = keller_now();
    int64_t tries = station->bus->config.retries + 1;
    station->last_failure = status;
    /* Not heard since the port opened: however many such there are, they cost only probe time. */
    if (!station->is_missing && !station->is_identified &&
        station->view.snapshot.state != DEVICE_ONLINE)
        go_missing(station, now);
    if (station->is_missing) {
        account_failed_probe(station, status, now);
        return;
    }
    station->failures++;
    station->silences = is_alive ? 1 : station->silences + 1;
    if (station->silences >= tries || station->failures >= TRIES_IF_ALIVE * tries) {
        go_offline(station, status);
        return;
    }
    station->held_until = station->silences > 1 ? now + RETRY_PAUSE : now;
    /* Nothing polls such a device, so a probe must find out whether it has gone. */
    if (station_is_foreign(station))
        identify_at(station, now);
}

bool station_may_be_asleep(const struct station *station, int64_t now)
{
    return station->is_identified && station->device.family &&
           station->device.family->warm_up_ms > 0 &&
           (station->answered_at == 0 ||
            now - station->answered_at > KELLER_MAY_SLEEP_AFTER_MS * KELLER_MS);
}

static void account_success(struct station *station)
{
    const struct keller_tally *tally = station_tally(station);
    int64_t now = keller_now();
    if (station->failures > 0 && (station->trouble_logged_at == 0 ||
                                  now - station->trouble_logged_at > TROUBLE_LOG_INTERVAL)) {
        station->trouble_logged_at = now;
        station_log(station, LEVEL_WARNING,
                    "needed a retry after: %s; %s. So far %lu timeouts and %lu CRC errors",
                    keller_status_text(station->last_failure),
                    station->last_failure == KELLER_TIMEOUT
                        ? "if this goes on, check the wiring or raise timeout_ms"
                        : "if this goes on, check the wiring and look for an address clash",
                    (unsigned long)tally->timeouts, (unsigned long)tally->bad_frames);
    }
    station->failures = station->silences = 0;
    station->held_until = 0;
    /* A logger measures only while awake, so what it has on waking may be hours old. */
    if (station_may_be_asleep(station, now))
        station->warm_at = now + station->device.family->warm_up_ms * KELLER_MS;
    if (station->is_identified)
        station->answered_at = now;
}

void station_account(struct station *station, enum keller_status status, uint32_t answered_before)
{
    if (status == KELLER_LINE_DOWN || status == KELLER_CANCELLED)
        return;
    bool restarts_for_ever = station->identifications > RESTARTS_IN_A_ROW;
    if (keller_is_lost(status) || (status != KELLER_OK && status != KELLER_RESTARTED &&
                                   !station->is_identified && !station_is_foreign(station)))
        account_failure(station, status, station_tally(station)->answered != answered_before);
    else if (restarts_for_ever)
        go_offline(station, KELLER_RESTARTED);
    else
        account_success(station);
    station_sync(station);
}

void station_sync(struct station *station)
{
    const struct keller_tally *tally = station_tally(station);
    struct snapshot *device = &station->view.snapshot;
    if (station->is_identified && station->epoch != tally->epoch) {
        if (tally->restarts != device->restarts) {
            station_log(station, LEVEL_INFO, "has restarted; reading its identity again");
            station->answered_at = 0;
        }
        station->may_be_doubled = tally->doubled_replies > 0;
        station_distrust(station);
    }
    /* It is there, only slower than a short probe waits. */
    if (station->is_missing && tally->late_replies != station->late_replies)
        station->probe_due = keller_min(station->probe_due, keller_now());
    station_reschedule(station);

    bus_lock(station->bus);
    if (station->is_identified)
        device->features = station->device.features;
    device->restarts = tally->restarts;
    device->good_exchanges = tally->answered;
    device->timeouts = tally->timeouts;
    device->bad_frames = tally->bad_frames;
    bus_unlock(station->bus);
}

void station_move(struct station *station, uint8_t address)
{
    station_log(station, LEVEL_WARNING,
                "has moved from address %u to %u; write that into the configuration, or it will be "
                "lost at the next start",
                station->device.address, address);
    bus_lock(station->bus);
    station->view.snapshot.address = address;
    bus_unlock(station->bus);
    station->device.address = address;
    station->is_missing = false;
    station->probe_due = KELLER_NEVER;
    station->held_until = 0;
    station->failures = station->silences = 0;
    station_distrust(station);
}
