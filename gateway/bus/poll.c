#include "gateway/bus/poll.h"

#include "gateway/bus/health.h"
#include "keller/bytes.h"
#include "keller/calendar.h"

#include <math.h>

#define DEFAULT_PERIOD KELLER_SECOND
#define BATTERY_PERIOD (60 * KELLER_SECOND)
#define SHORTEST_TEMPERATURE_PERIOD KELLER_SECOND
#define SHORTEST_LOGGER_PERIOD (10 * KELLER_SECOND)
#define SHORTEST_MAX_AGE (2 * KELLER_SECOND)
#define QUALITY_LOG_INTERVAL (10 * KELLER_SECOND)

enum {
    PERIODS_UNTIL_STALE = 3,
    EXCHANGES_TO_IDENTIFY = 5,
    F73_BYTES = 14,
};

static int64_t period_of(const struct station *station, unsigned poll)
{
    const struct device_config *config = &station->config;
    int64_t period = config->poll_ms * KELLER_MS;
    if (config->poll_ms == UNSET)
        period = station->device.features & KELLER_ON_BATTERY ? BATTERY_PERIOD : DEFAULT_PERIOD;
    if (poll == LOGGER_POLL)
        return keller_max(period, SHORTEST_LOGGER_PERIOD);
    if (keller_channel_quantity(poll) != KELLER_TEMPERATURE)
        return period;
    return config->temperature_poll_ms == UNSET ? keller_max(period, SHORTEST_TEMPERATURE_PERIOD)
                                                : config->temperature_poll_ms * KELLER_MS;
}

static int64_t exchange_time_of(const struct station *station)
{
    return station->exchange_time > 0
               ? station->exchange_time
               : keller_wire_time(&station->bus->config.line, F73_BYTES) + 5 * KELLER_MS;
}

int64_t station_cycle(const struct station *station)
{
    if (station->is_missing || station_is_foreign(station))
        return 0;
    return exchange_time_of(station) * (station->is_identified
                                            ? __builtin_popcount(station->view.snapshot.channels)
                                            : EXCHANGES_TO_IDENTIFY);
}

double station_load(const struct station *station)
{
    double load = 0;
    for (unsigned channel = 0; station->is_identified && channel < KELLER_CHANNELS; channel++)
        if (keller_has_channel(station->view.snapshot.channels, channel) &&
            period_of(station, channel) > 0)
            load += (double)station->exchange_time / (double)period_of(station, channel);
    return load;
}

static int64_t max_age_of(const struct station *station, unsigned channel, int64_t bus_cycle)
{
    if (station->config.max_age_ms != UNSET)
        return station->config.max_age_ms * KELLER_MS;
    return keller_max(PERIODS_UNTIL_STALE * keller_max(period_of(station, channel), bus_cycle),
                      SHORTEST_MAX_AGE);
}

void station_set_max_age(struct station *station, int64_t bus_cycle)
{
    bus_lock(station->bus);
    station->view.snapshot.max_age = max_age_of(station, KELLER_P1, bus_cycle);
    station->view.snapshot.max_temperature_age = max_age_of(station, KELLER_TOB1, bus_cycle);
    bus_unlock(station->bus);
}

void station_begin_polling(struct station *station)
{
    const struct snapshot *snapshot = &station->view.snapshot;
    /* It keeps its turn, so that each device has values before the next is identified. */
    int64_t due = keller_min(station->next_due, keller_now()) - 1;
    station->unread_polls =
        snapshot->channels | (snapshot->features & KELLER_HAS_LOGGER ? 1U << LOGGER_POLL : 0);
    for (unsigned poll = 0; poll < POLL_COUNT; poll++)
        station->due[poll] = keller_has_channel(station->unread_polls, poll) ? due : KELLER_NEVER;
    station->background_slot = 0;
    station_set_max_age(station, station->bus->view.cycle);
    if (station->unread_polls == 0)
        station_come_online(station);
}

static void log_quality(struct station *station, unsigned channel, int64_t now)
{
    const struct snapshot *snapshot = &station->view.snapshot;
    enum keller_quality quality = snapshot->samples[channel].quality;
    if (quality == station->logged_quality[channel] ||
        (station->quality_logged_at != 0 &&
         now - station->quality_logged_at < QUALITY_LOG_INTERVAL))
        return;
    station->logged_quality[channel] = quality;
    station->quality_logged_at = now;
    station_log(station, quality == KELLER_GOOD ? LEVEL_INFO : LEVEL_WARNING,
                "channel %s: %s (STAT 0x%02X)", keller_channel_name(channel),
                keller_quality_text(quality), snapshot->stat);
}

/* STAT speaks for all channels, so one reply can spoil the values that others brought. */
static void store_stat(struct snapshot *snapshot, uint8_t stat)
{
    snapshot->stat = stat;
    for (unsigned channel = 0; stat != 0 && channel < KELLER_CHANNELS; channel++) {
        struct sample *sample = &snapshot->samples[channel];
        if (sample->quality == KELLER_GOOD)
            sample->quality = keller_judge(snapshot->family, channel, sample->value, stat);
    }
}

enum keller_status station_read_channel(struct station *station, unsigned channel)
{
    struct snapshot *snapshot = &station->view.snapshot;
    struct keller_reading reading = {NAN, snapshot->stat, KELLER_CHANNEL_ERROR};
    enum keller_status status = keller_read_channel(&station->device, channel, &reading);
    /* After a restart that has not been looked into yet, it may be another device's value. */
    if (station_tally(station)->epoch != station->epoch && !keller_is_lost(status))
        return KELLER_RESTARTED;
    if (status == KELLER_NO_ITEM)
        reading.quality = KELLER_INACTIVE;
    else if (status != KELLER_OK && !keller_is_refusal(status) && status != KELLER_DEVICE_FAILURE)
        return status;

    int64_t now = keller_now();
    bool is_polled = keller_has_channel(snapshot->channels, channel);
    bus_lock(station->bus);
    store_stat(snapshot, reading.stat);
    if (is_polled) {
        snapshot->samples[channel] = (struct sample){reading.value, reading.quality, now};
        snapshot->sample_count++;
    }
    bus_unlock(station->bus);

    station->vouched_at = now;
    station->identifications = 0;
    if (is_polled)
        log_quality(station, channel, now);
    return KELLER_OK;
}

enum keller_status station_vouch(struct station *station)
{
    return station_read_channel(station, KELLER_P1);
}

enum keller_status station_reread_channels(struct station *station)
{
    struct snapshot *snapshot = &station->view.snapshot;
    int64_t warm_up = snapshot->family->warm_up_ms * KELLER_MS;
    enum keller_status status = KELLER_OK;
    for (unsigned channel = 0; channel < KELLER_CHANNELS; channel++) {
        if (!keller_has_channel(snapshot->channels, channel))
            continue;
        if (status == KELLER_OK)
            status = station_read_channel(station, channel);
        if (status != KELLER_OK) {
            bus_lock(station->bus);
            snapshot->samples[channel].quality = KELLER_STALE;
            bus_unlock(station->bus);
        }
        /* A logger measures once a second, so may not show the change yet. */
        if (status != KELLER_OK || warm_up > 0)
            station->due[channel] = keller_min(station->due[channel], keller_now() + warm_up);
    }
    return status;
}

static enum keller_status read_logger(struct station *station)
{
    struct logger_snapshot logger = station->view.snapshot.logger;
    enum keller_status status = keller_read_logger_status(&station->device, &logger.status);
    if (keller_is_refusal(status) || status == KELLER_DEVICE_FAILURE) {
        station->device.features &= ~(unsigned)KELLER_HAS_LOGGER;
        return KELLER_OK;
    }
    if (status != KELLER_OK)
        return status;
    logger.read_at = keller_now();
    logger.drift = (int32_t)(logger.status.clock - keller_local_time(false));
    if (!logger.has_ctd && (station->device.features & KELLER_HAS_CTD)) {
        status = keller_read_ctd_settings(&station->device, &logger.ctd);
        logger.has_ctd = status == KELLER_OK;
    }
    bus_lock(station->bus);
    station->view.snapshot.logger = logger;
    bus_unlock(station->bus);
    return keller_is_lost(status) ? status : KELLER_OK;
}

static void time_exchange(struct station *station, int64_t took)
{
    took += keller_master_gap(station->bus->master);
    station->exchange_time =
        station->exchange_time == 0 ? took : (7 * station->exchange_time + took) / 8;
}

static unsigned earliest_poll(const struct station *station)
{
    unsigned earliest = 0;
    for (unsigned poll = 1; poll < POLL_COUNT; poll++)
        if (station->due[poll] < station->due[earliest])
            earliest = poll;
    return earliest;
}

static void schedule_again(struct station *station, unsigned poll, int64_t now)
{
    /* One beat for the whole bus: its polls come in a run, and leave one long lull for the rest. */
    int64_t period = period_of(station, poll);
    int64_t since_opening = keller_max(station->due[poll] - station->bus->opened_at, 0);
    int64_t due = period > 0 ? station->bus->opened_at + (since_opening / period + 1) * period : 0;
    /* A poll that is late is not made up for, or a slow bus would never catch its breath. */
    due = keller_max(due, now);
    bool has_ended = poll == LOGGER_POLL && !(station->device.features & KELLER_HAS_LOGGER);
    station->due[poll] = has_ended ? KELLER_NEVER : due;
}

enum keller_status station_poll(struct station *station)
{
    int64_t started_at = keller_now();
    /* This only wakes it. Its answer starts the warm-up, after which the poll is still due. */
    struct keller_reply ignored;
    if (station_may_be_asleep(station, started_at))
        return keller_call(&station->device, KELLER_F69_READ_SERIAL, NULL, 0, &ignored);

    unsigned poll = earliest_poll(station);
    uint32_t answered = station_tally(station)->answered;
    enum keller_status status =
        poll == LOGGER_POLL ? read_logger(station) : station_read_channel(station, poll);
    if (status != KELLER_OK)
        return status;
    int64_t now = keller_now();
    if (poll != LOGGER_POLL && station_tally(station)->answered == answered + 1)
        time_exchange(station, now - started_at);
    schedule_again(station, poll, now);
    station->unread_polls &= ~(1U << poll);
    if (station->unread_polls == 0)
        station_come_online(station);
    return KELLER_OK;
}

enum keller_status station_fetch(struct station *station, struct item item)
{
    struct keller_device *device = &station->device;
    struct cached_item fetched = {ITEM_PRESENT, {0}};
    float coefficient = 0;
    enum keller_status status;
    if (item.kind == ITEM_COEFFICIENT) {
        status = keller_read_coefficient(device, item.number, &coefficient);
        keller_put_float(fetched.bytes, coefficient);
    } else if (item.kind == ITEM_CONFIG_BYTE) {
        status = keller_read_config_byte(device, item.number, fetched.bytes);
    } else {
        status = keller_read_config_index(device, item.number, fetched.bytes);
    }
    if (keller_is_refusal(status))
        fetched.state = ITEM_ABSENT;
    else if (status != KELLER_OK)
        return status;
    bus_lock(station->bus);
    station->view.snapshot.items[item_slot(item)] = fetched;
    station->view.snapshot.features = device->features;
    bus_unlock(station->bus);
    return KELLER_OK;
}

static bool is_documented(const struct keller_family *family, struct item item)
{
    if (item.kind == ITEM_COEFFICIENT)
        return keller_in_ranges(family->coefficients, item.number);
    if (item.kind == ITEM_CONFIG_BYTE)
        return keller_in_ranges(family->config_bytes, item.number);
    for (unsigned parameter = 0; parameter < KELLER_INDEX_SIZE; parameter++) {
        int byte =
            keller_byte_at_place((struct keller_index_place){item.number, (uint8_t)parameter});
        if (byte >= 0 && keller_in_ranges(family->config_bytes, (uint32_t)byte))
            return true;
    }
    return false;
}

bool station_next_to_fetch(struct station *station, struct item *item)
{
    const struct snapshot *snapshot = &station->view.snapshot;
    /* One that fails is left to the first client that asks for it, not tried for ever. */
    while (station->background_slot < ITEM_COUNT) {
        *item = item_in_slot(station->background_slot++);
        if (snapshot_item_state(snapshot, *item) == ITEM_NOT_FETCHED &&
            is_documented(snapshot->family, *item))
            return true;
    }
    return false;
}

void station_forget(struct station *station, struct item first, struct item last)
{
    bus_lock(station->bus);
    for (size_t slot = item_slot(first); slot <= item_slot(last); slot++)
        station->view.snapshot.items[slot].state = ITEM_NOT_FETCHED;
    bus_unlock(station->bus);
    if (station->is_identified)
        station->background_slot = 0;
}
