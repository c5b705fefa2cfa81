/* Every exchange of a station passes here, whoever asks for it: so none can escape its books. */
#include "gateway/bus/core.h"

#include <string.h>

#define SEEN_THROUGH_FOR (60 * KELLER_SECOND)
#define RETRIES_FORGOTTEN_AFTER (86400 * KELLER_SECOND)

/* Zeroing stores its offsets among these coefficients. */
enum {
    FIRST_OFFSET = 52,
    LAST_OFFSET = 77,
    LONGEST_TIMED_REPLY = 16,
};

/* The first time, and then after 100, 1000 and so on. */
static void log_retry(struct station *station, int64_t now)
{
    struct health *health = &station->health;
    const struct keller_tally *tally = station_tally(station);
    if (now - health->retried_at > RETRIES_FORGOTTEN_AFTER)
        health->retries = 0;
    health->retried_at = now;
    unsigned long rest = ++health->retries;
    while (rest % 10 == 0)
        rest /= 10;
    if (rest == 1 && health->retries != 10)
        station_log(station, LEVEL_WARNING,
                    "needed a retry of F%u after: %s; if this goes on, check the wiring %s. So far "
                    "%lu timeouts and %lu CRC errors",
                    health->failed_function, keller_status_text(health->last_failure),
                    health->last_failure == KELLER_TIMEOUT ? "or raise timeout_ms"
                                                           : "and look for an address clash",
                    (unsigned long)tally->timeouts, (unsigned long)tally->bad_frames);
}

static void note_health(struct station *station, const struct keller_request *request,
                        enum keller_status status, bool shows_life)
{
    struct health *health = &station->health;
    int64_t now = bus_now(station->bus);
    if (keller_is_answer(status) && health->silences > 0 && station_is_identified(station))
        log_retry(station, now);
    if (keller_is_lost(status)) {
        health->silences = shows_life ? 1 : health->silences + 1;
        health->held_until =
            health->silences > 1 && station->task == TASK_POLL ? now + RETRY_PAUSE : 0;
        health->last_failure = status;
    } else if (shows_life) {
        health->silences = 0;
    }
    if (status != KELLER_OK) {
        health->failed_function = request->function;
        health->shows_life = shows_life;
    }
}

static void time_exchange(struct station *station, int64_t took)
{
    /* A process that was frozen must not take the wire for slow, and its values for young. */
    took = keller_min(took, KELLER_SECOND) + keller_master_gap(station->bus->master);
    int64_t *usual = &station->polls.exchange_time;
    *usual = *usual == 0 ? took : (7 * *usual + took) / 8;
}

static void forget_settings(struct station *station)
{
    snapshot_forget(&station->view.snapshot, item_slot((struct item){ITEM_CONFIG_BYTE, 0}),
                    ITEM_COUNT);
    station->identification.settings_have_changed = true;
}

static void note_item(struct station *station, const struct keller_request *request,
                      const struct keller_reply *reply)
{
    struct item item = {ITEM_COEFFICIENT, request->data[0]};
    if (request->function == KELLER_F32_READ_BYTE && item.number < KELLER_CONFIG_BYTES)
        item.kind = ITEM_CONFIG_BYTE;
    else if (request->function == KELLER_F100_READ_INDEX && item.number < KELLER_CONFIG_INDEXES)
        item.kind = ITEM_CONFIG_INDEX;
    else if (request->function != KELLER_F30_READ_COEFFICIENT)
        return;
    struct cached_item *cached = &station->view.snapshot.items[item_slot(item)];
    bool is_setting = item.kind == ITEM_CONFIG_INDEX ||
                      (item.kind == ITEM_CONFIG_BYTE && item.number != KELLER_STAT);
    /* Somebody has changed the device by other means. */
    if (is_setting && cached->state == ITEM_PRESENT &&
        memcmp(cached->bytes, reply->data, reply->length) != 0)
        forget_settings(station);
    cached->state = ITEM_PRESENT;
    memcpy(cached->bytes, reply->data, reply->length);
    station->view.snapshot.features |= item_feature(item);
}

/* Whether or not the device has confirmed it: it may have happened. */
static void note_change(struct station *station, const struct keller_request *request)
{
    struct snapshot *snapshot = &station->view.snapshot;
    unsigned polls = snapshot->channels;
    switch (request->function) {
    case KELLER_F31_WRITE_COEFFICIENT:
        snapshot_forget(snapshot, request->data[0], request->data[0] + 1U);
        break;
    case KELLER_F95_ZERO:
        snapshot_forget(snapshot, FIRST_OFFSET, LAST_OFFSET + 1);
        break;
    case KELLER_F33_WRITE_BYTE:
    case KELLER_F101_WRITE_INDEX:
        forget_settings(station);
        break;
    case KELLER_F93_WRITE_RECORDING:
    case KELLER_F170_WRITE_CTD:
        polls |= 1U << LOGGER_POLL;
        break;
    default:
        return;
    }
    station_poll_again(station, polls);
    station_sweep_at(station, bus_now(station->bus));
}

static enum keller_status exchange_unlocked(struct station *station,
                                            const struct keller_request *request,
                                            struct keller_reply *reply)
{
    struct bus *bus = station->bus;
    struct keller_tally before = *station_tally(station);
    int64_t began_at = bus_now(bus);
    bus_unlock(bus);
    enum keller_status status = keller_master_exchange(bus->master, request, reply);
    bus_lock(bus);
    if (request->address != station->device.address)
        return status;

    const struct keller_tally *tally = station_tally(station);
    note_health(station, request, status, tally->answered != before.answered);
    if (status == KELLER_OK && tally->answered == before.answered + 1 &&
        reply->length <= LONGEST_TIMED_REPLY)
        time_exchange(station,
                      bus_now(bus) - keller_max(began_at, station_contact(station)->asked_at));
    bus->turn_is_wasted |= keller_is_lost(status) || tally->epoch != before.epoch;
    return status;
}

/* The one way by which a change reaches the wire. */
static enum keller_status send_change(struct job *job, struct keller_request request,
                                      struct keller_reply *reply)
{
    struct station *station = job->station;
    reply->is_unsent = true;
    if (job->changes_sent == 0 && (job->abandoned || job->generation != station->generation))
        return KELLER_CANCELLED;
    request.send_by = job->deadline;
    if (station->device.family && station->device.family->warm_up_ms > 0 &&
        station_warm_at(station) != KELLER_NEVER)
        request.send_by = keller_min(request.send_by, station_contact(station)->asked_at +
                                                          KELLER_MAY_SLEEP_AFTER_MS * KELLER_MS);
    /* Counted first, for the event loop may have to answer the client during the exchange. */
    job->changes_sent++;
    enum keller_status status = exchange_unlocked(station, &request, reply);
    if (reply->is_unsent || (status != KELLER_OK && keller_is_answer(status))) {
        job->changes_sent--;
        return status;
    }
    job->deadline = bus_now(station->bus) + SEEN_THROUGH_FOR;
    if (request.dialect == KELLER_NATIVE)
        note_change(station, &request);
    return status;
}

enum keller_status station_exchange(struct station *station, const struct keller_request *request,
                                    struct keller_reply *reply)
{
    struct job *job = station->bus->job;
    if (job && job->changes_device &&
        (keller_changes_device(request) || request == &job->exchange.request))
        return send_change(job, *request, reply);

    enum keller_status status = exchange_unlocked(station, request, reply);
    if (!station_is_identified(station) || request->address != station->device.address ||
        !keller_is_answer(status))
        return status;
    if (station_tally(station)->epoch != station->identification.epoch)
        return KELLER_RESTARTED;
    if (status == KELLER_OK && request->dialect == KELLER_NATIVE)
        note_item(station, request, reply);
    return status;
}

static enum keller_status exchange_on_link(void *station, const struct keller_request *request,
                                           struct keller_reply *reply)
{
    return station_exchange(station, request, reply);
}

struct keller_link station_link(struct station *station)
{
    return (struct keller_link){exchange_on_link, station};
}

enum keller_status station_read_serial(struct station *station)
{
    struct keller_reply reply;
    enum keller_status status =
        keller_call(&station->device, KELLER_F69_READ_SERIAL, NULL, 0, &reply);
    return keller_is_exception(status) ? KELLER_OK : status;
}
