/* A Modbus write: plan it whole, read every old value, then change only what differs. */
#include "gateway/bus/steps.h"

#include "gateway/bus/health.h"
#include "gateway/bus/poll.h"
#include "gateway/bus/refusal.h"
#include "keller/bytes.h"
#include "keller/change.h"
#include "keller/names.h"

#include <math.h>

/* Enough for any calibration; a PLC gone wrong then spends an EEPROM in months, not minutes. */
#define WRITE_BURST 32.0
#define WRITE_REFILL (60 * KELLER_SECOND)

/* Zeroing stores its offsets among these coefficients. */
enum {
    FIRST_OFFSET = 52,
    LAST_OFFSET = 77
};

static struct step refuse(struct job *job, enum map_exception exception, const char *reason)
{
    job->exception = exception;
    log_refused_job(job, reason);
    return (struct step){KELLER_OK, false, true};
}

static const char *name_of(const struct change *change, char name[KELLER_NAME_SIZE])
{
    if (change->kind == CHANGE_ZERO)
        return keller_zero_command(change->number)->name;
    return change->kind == CHANGE_COEFFICIENT ? keller_coefficient_name(change->number, name)
                                              : keller_config_byte_name(change->number, name);
}

static bool is_needed(const struct write_job *write, size_t n)
{
    const struct change *change = &write->plan.changes[n];
    return change->kind == CHANGE_ZERO || change->value != write->old_values[n];
}

/* From the device, not from the cache: a write that is skipped is acknowledged all the same. */
static enum keller_status read_old_value(struct station *station, const struct change *change,
                                         float *value)
{
    if (change->kind == CHANGE_COEFFICIENT)
        return keller_read_coefficient(&station->device, change->number, value);
    if (change->kind == CHANGE_SETTING) {
        uint8_t byte = 0;
        enum keller_status status = keller_read_setting(&station->device, change->number, &byte);
        *value = byte;
        return status;
    }
    int channel = keller_zero_command(change->number)->channel;
    struct keller_reading reading = {.value = NAN};
    enum keller_status status = keller_read_channel(
        &station->device, channel < 0 ? KELLER_P1 : (unsigned)channel, &reading);
    *value = reading.quality == KELLER_GOOD ? reading.value : NAN;
    return status;
}

static struct step examine_next(struct job *job)
{
    struct write_job *write = &job->write;
    const struct change *change = &write->plan.changes[write->examined];
    float *old_value = &write->old_values[write->examined];
    struct step step = {read_old_value(job->station, change, old_value), true, false};
    if (keller_is_refusal(step.status) || step.status == KELLER_DEVICE_FAILURE)
        step.is_last =
            refuse(job, exception_for(step.status), keller_status_text(step.status)).is_last;
    else if (step.status == KELLER_OK && change->kind == CHANGE_ZERO &&
             keller_zero_command(change->number)->takes_setpoint && isnan(*old_value))
        step.is_last =
            refuse(job, MAP_DEVICE_FAILURE, "the channel has no good value to zero").is_last;
    else if (step.status == KELLER_OK)
        write->examined++;
    return step;
}

static bool take_tokens(struct station *station, const struct write_job *write)
{
    int64_t now = keller_now();
    double earned = station->write_tokens_at == 0
                        ? WRITE_BURST
                        : (double)(now - station->write_tokens_at) / WRITE_REFILL;
    station->write_tokens = fmin(station->write_tokens + earned, WRITE_BURST);
    station->write_tokens_at = now;
    double needed = 0;
    for (size_t n = 0; n < write->plan.count; n++)
        needed += is_needed(write, n);
    if (needed > station->write_tokens)
        return false;
    station->write_tokens -= needed;
    return true;
}

static enum keller_status apply(struct station *station, const struct change *change)
{
    struct keller_device *device = &station->device;
    float stored;
    enum keller_status status;
    device->retries = (unsigned)station->bus->config.retries;
    if (change->kind == CHANGE_COEFFICIENT)
        status = keller_write_coefficient(device, change->number, change->value, &stored);
    else if (change->kind == CHANGE_SETTING)
        status = keller_write_setting(device, change->number, (uint8_t)change->value);
    else
        status = keller_zero(device, change->number, change->value);
    device->retries = 0;
    return status;
}

/* Whether or not the change was confirmed: it may have happened. */
static void forget_effects(struct station *station, const struct change *change)
{
    struct item first = {ITEM_COEFFICIENT, change->number};
    struct item last = first;
    if (change->kind == CHANGE_ZERO) {
        first.number = FIRST_OFFSET;
        last.number = LAST_OFFSET;
    } else if (change->kind == CHANGE_SETTING) {
        first = (struct item){ITEM_CONFIG_BYTE, 0};
        last = (struct item){ITEM_CONFIG_INDEX, KELLER_CONFIG_INDEXES - 1};
    }
    station_forget(station, first, last);
}

/* The cache may differ from the device, if somebody has changed that by other means. */
static bool is_cached_as(const struct station *station, const struct change *change)
{
    const struct cached_item *cached =
        &station->view.snapshot.items[item_slot((struct item){ITEM_COEFFICIENT, change->number})];
    return change->kind != CHANGE_COEFFICIENT || cached->state != ITEM_PRESENT ||
           keller_get_float(cached->bytes) == change->value;
}

static struct step apply_next(struct job *job)
{
    struct write_job *write = &job->write;
    struct station *station = job->station;
    size_t n = write->applied++;
    const struct change *change = &write->plan.changes[n];
    char buffer[KELLER_NAME_SIZE];
    const char *name = name_of(change, buffer);
    struct step step = {KELLER_OK, is_needed(write, n), write->applied == write->plan.count};
    if (!step.used_wire) {
        if (!is_cached_as(station, change))
            forget_effects(station, change);
        station_log(station, LEVEL_DEBUG, "write from %s: %s is %.7g already", job->client, name,
                    (double)change->value);
        return step;
    }

    step.status = apply(station, change);
    station_log(station, step.status == KELLER_OK ? LEVEL_INFO : LEVEL_WARNING,
                "write from %s: %s, old value %.7g, new value %.7g: %s%s", job->client, name,
                (double)write->old_values[n], (double)change->value,
                keller_status_text(step.status),
                keller_is_lost(step.status) ? "; it may have been carried out" : "");
    /* To the client, 01 would mean that writing is not permitted. */
    job->exception =
        step.status == KELLER_NO_FUNCTION ? MAP_DEVICE_FAILURE : exception_for(step.status);
    step.is_last |= step.status != KELLER_OK;
    forget_effects(station, change);
    if (change->kind == CHANGE_SETTING && step.is_last)
        station_reread_all(station);
    else
        station_reread_channels(station);
    return step;
}

struct step write_step(struct job *job)
{
    struct write_job *write = &job->write;
    struct station *station = job->station;
    if (write->has_begun && write->epoch != station->epoch)
        return refuse(job, MAP_NO_RESPONSE, "the device restarted part of the way through");
    if (!write->is_planned || write->epoch != station->epoch) {
        write->is_planned = true;
        write->epoch = station->epoch;
        write->examined = 0;
        enum map_exception refusal =
            map_plan_write(&station->view.snapshot, station->config.map.word_order, write->first,
                           write->count, write->registers, &write->plan);
        if (refusal != MAP_OK)
            return refuse(job, refusal, write->plan.refusal);
    }
    if (write->examined < write->plan.count)
        return examine_next(job);
    if (!write->has_begun && !take_tokens(station, write))
        return refuse(job, MAP_BUSY,
                      "too many changes in a short time would wear out the device's EEPROM");
    write->has_begun = true;
    return apply_next(job);
}
