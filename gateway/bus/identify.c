#include "gateway/bus/identify.h"

#include "gateway/bus/health.h"
#include "gateway/bus/poll.h"

#include <string.h>

/*
 * Devices may take 500 ms to answer but mostly take under 10. Most probes therefore wait only
 * briefly; a slow device's reply is then noticed as a late one, and earns it a patient probe.
 */
#define SHORT_PATIENCE (25 * KELLER_MS)
#define FIRST_PATIENCE (100 * KELLER_MS)
#define FULL_PATIENCE (500 * KELLER_MS)
#define PROBE_OVERHEAD (40 * KELLER_MS)

/* For the device whose late replies are always drowned by other traffic. */
enum {
    PROBES_PER_PATIENT_ONE = 32
};

static int64_t patience_for(const struct station *station)
{
    if (!station->is_missing)
        return station->view.snapshot.state == DEVICE_ONLINE ? FULL_PATIENCE : FIRST_PATIENCE;
    if (station_tally(station)->late_replies != station->late_replies ||
        (station->probes + station->device.address) % PROBES_PER_PATIENT_ONE == 0)
        return FULL_PATIENCE;
    return keller_max(SHORT_PATIENCE, 2 * station->exchange_time);
}

int64_t station_probe_length(const struct station *station)
{
    int64_t timeout_ms = station->bus->config.timeout_ms;
    return (timeout_ms == UNSET ? patience_for(station) : timeout_ms * KELLER_MS) + PROBE_OVERHEAD;
}

static void mark_found(struct station *station)
{
    station->is_identified = true;
    station->is_missing = false;
    station->probe_due = KELLER_NEVER;
}

void station_found_foreign(struct station *station)
{
    mark_found(station);
    station->epoch = station_tally(station)->epoch;
    for (size_t i = 0; i < POLL_COUNT; i++)
        station->due[i] = KELLER_NEVER;
    station_come_online(station);
}

static enum keller_status probe_foreign(struct station *station, int64_t patience)
{
    bus_lock(station->bus);
    struct keller_request request = station->foreign_probe;
    bus_unlock(station->bus);
    request.address = station->device.address;
    request.patience = patience;
    struct keller_reply reply;
    enum keller_status status = keller_master_exchange(station->bus->master, &request, &reply);
    if (status != KELLER_OK && reply.exception == 0)
        return status;
    station_found_foreign(station);
    return KELLER_OK;
}

static void publish_identity(struct station *station)
{
    struct snapshot *snapshot = &station->view.snapshot;
    bus_lock(station->bus);
    station->is_present = true;
    snapshot->identity = station->device.identity;
    snapshot->serial = station->device.serial;
    bus_unlock(station->bus);
}

static void refuse_wrong_device(struct station *station)
{
    char cause[CAUSE_SIZE];
    snprintf(cause, sizeof cause,
             "serial number %lu answers where %lld is expected; if the device was replaced, change "
             "serial in the configuration",
             (unsigned long)station->device.serial, (long long)station->config.serial);
    station_give_up(station, DEVICE_WRONG_SERIAL, cause);
    publish_identity(station);
}

static void refuse_doubled_device(struct station *station)
{
    station->may_be_doubled = true;
    station->is_present = true;
    station_give_up(station, DEVICE_OFFLINE,
                    "address clash: two devices answer; connect one at a time and give it its own "
                    "address with `keller-gateway set-address`");
}

/* Values of another device must not outlive the news that it has gone, not even held ones. */
static void drop_values_of_predecessor(struct station *station)
{
    struct snapshot *snapshot = &station->view.snapshot;
    if (station->has_served && station->served_serial != station->device.serial) {
        bus_lock(station->bus);
        memset(snapshot->samples, 0, sizeof snapshot->samples);
        snapshot->logger = (struct logger_snapshot){0};
        snapshot->state = DEVICE_STARTING;
        bus_unlock(station->bus);
        station_log(station, LEVEL_WARNING, "serial number %lu has taken the place of %lu",
                    (unsigned long)station->device.serial, (unsigned long)station->served_serial);
    }
    station->has_served = true;
    station->served_serial = station->device.serial;
}

static void adopt(struct station *station, uint16_t device_channels)
{
    struct snapshot *snapshot = &station->view.snapshot;
    int64_t wanted = station->config.channels;
    uint16_t channels = wanted == UNSET ? device_channels : (uint16_t)(device_channels & wanted);
    if (wanted != UNSET && channels != wanted && snapshot->state != DEVICE_ONLINE)
        station_log(station, LEVEL_WARNING,
                    "some of the configured channels are not active in the device");
    publish_identity(station);
    bus_lock(station->bus);
    snapshot->family = station->device.family;
    snapshot->features = station->device.features;
    snapshot->channels = channels;
    snapshot->logger.has_ctd = false;
    memset(snapshot->items, 0, sizeof snapshot->items);
    bus_unlock(station->bus);
    mark_found(station);
    station_begin_polling(station);
}

/* A second device may answer much later than the first, so once suspected it is waited for. */
static enum keller_status listen_for_twin(struct station *station)
{
    if (!station->may_be_doubled)
        return KELLER_OK;
    return keller_master_listen(station->bus->master,
                                station->device.family->reply_within_ms * KELLER_MS);
}

static enum keller_status identify_keller(struct station *station, int64_t patience)
{
    struct keller_device *device = &station->device;
    uint32_t doubled = station_tally(station)->doubled_replies;
    device->patience = patience;
    enum keller_status status = keller_identify(device);
    device->patience = 0;
    station->epoch = station_tally(station)->epoch;
    bool has_answered = status == KELLER_OK;
    if (has_answered)
        status = listen_for_twin(station);

    bool is_expected = station->config.serial == UNSET || station->config.serial == device->serial;
    uint16_t channels = 0;
    if (status == KELLER_OK && is_expected && station_tally(station)->doubled_replies == doubled) {
        drop_values_of_predecessor(station);
        /* Trying each channel takes many exchanges, and one lost reply should not undo them all. */
        device->retries = (unsigned)station->bus->config.retries;
        status = keller_read_active_channels(device, &channels);
        device->retries = 0;
    }
    if (station_tally(station)->doubled_replies != doubled) {
        refuse_doubled_device(station);
        return KELLER_OK;
    }
    if (has_answered && !is_expected) {
        refuse_wrong_device(station);
        return KELLER_OK;
    }
    station->identifications += has_answered || status == KELLER_RESTARTED;
    if (status == KELLER_OK) {
        station->may_be_doubled = false;
        adopt(station, channels);
    }
    return status;
}

enum keller_status station_identify(struct station *station)
{
    int64_t patience = patience_for(station);
    station->probes += station->is_missing;
    station->late_replies = station_tally(station)->late_replies;
    return station_is_foreign(station) ? probe_foreign(station, patience)
                                       : identify_keller(station, patience);
}
