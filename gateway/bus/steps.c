#include "gateway/bus/steps.h"

#include "gateway/bus/health.h"
#include "gateway/bus/identify.h"
#include "gateway/bus/poll.h"
#include "gateway/bus/refusal.h"

enum map_exception exception_for(enum keller_status status)
{
    switch (status) {
    case KELLER_OK:
        return MAP_OK;
    case KELLER_NO_FUNCTION:
        return MAP_ILLEGAL_FUNCTION;
    case KELLER_NO_ITEM:
    case KELLER_UNSUPPORTED:
        return MAP_ILLEGAL_ADDRESS;
    case KELLER_BAD_VALUE:
        return MAP_ILLEGAL_VALUE;
    case KELLER_DEVICE_FAILURE:
    case KELLER_NOT_CONFIRMED:
        return MAP_DEVICE_FAILURE;
    case KELLER_NOT_READY:
    case KELLER_BUSY:
        return MAP_BUSY;
    case KELLER_LINE_DOWN:
    case KELLER_CANCELLED:
        return MAP_NO_PATH;
    default:
        return MAP_NO_RESPONSE;
    }
}

void job_fail(struct job *job, enum map_exception exception)
{
    job->exception = exception;
    if (job->kind == JOB_READ && exception != MAP_BUSY)
        read_fail(job);
    log_refused_job(job, job->abandoned          ? "its client has left"
                         : exception == MAP_BUSY ? "it waited too long for the bus"
                                                 : "the device cannot be reached");
}

void station_reread_all(struct station *station)
{
    station_reread_channels(station);
    station_distrust(station);
}

static struct step forward_step(struct job *job)
{
    struct exchange_job *exchange = &job->exchange;
    struct station *station = job->station;
    exchange->request.address = station->device.address;
    exchange->status =
        keller_master_exchange(station->bus->master, &exchange->request, &exchange->reply);
    bool answered = exchange->status == KELLER_OK || exchange->reply.exception != 0;
    if (answered)
        station_found_foreign(station);
    job->exception = answered ? MAP_OK : exception_for(exchange->status);
    if (exchange->changes_device) {
        char data[3 * KELLER_MAX_REQUEST_DATA];
        struct keller_text text = keller_text_in(data, sizeof data);
        keller_append_hex(&text, exchange->request.data, exchange->request.length);
        station_log(station, LEVEL_INFO, "write from %s forwarded: function %u, data %s: %s",
                    job->client, exchange->request.function, data,
                    keller_status_text(exchange->status));
    }
    /* Nobody knows what a second copy of a write would do to another maker's device. */
    return (struct step){exchange->status, true, answered || exchange->changes_device};
}

/* A tool may ask anything of any address; only what it does to its own device concerns us. */
static void run_command(struct job *job)
{
    struct exchange_job *exchange = &job->exchange;
    struct station *station = job->station;
    const struct keller_request *request = &exchange->request;
    exchange->status = keller_master_exchange(station->bus->master, request, &exchange->reply);
    if (exchange->changes_device) {
        char data[3 * KELLER_MAX_REQUEST_DATA];
        struct keller_text text = keller_text_in(data, sizeof data);
        keller_append_hex(&text, request->data, request->length);
        station_log(station, LEVEL_INFO, "write from %s: F%u %s, data %s: %s", job->client,
                    request->function, keller_function_info(request->function)->name, data,
                    keller_status_text(exchange->status));
    }
    /* A new address or a note in the text pages changes nothing that is cached. */
    if (exchange->changes_device && station->is_identified &&
        request->function != KELLER_F66_SET_ADDRESS && request->function != KELLER_F36_WRITE_MEMORY)
        station_reread_all(station);
    station_sync(station);
}

static struct step step_on_device(struct job *job)
{
    if (job->kind == JOB_FORWARD)
        return forward_step(job);
    if (!job->station->is_identified)
        return (struct step){station_identify(job->station), true, false};
    return job->kind == JOB_READ ? read_step(job) : write_step(job);
}

/* A write that has begun is seen through; anything else may be dropped. */
static bool is_out_of_time(const struct job *job)
{
    if (job->kind == JOB_WRITE && job->write.has_begun)
        return false;
    return keller_now() >= job->deadline || (job->abandoned && !job->followers);
}

bool job_step(struct job *job)
{
    struct station *station = job->station;
    if (job->kind == JOB_MOVE) {
        station_move(station, job->new_address);
        return true;
    }
    if (is_out_of_time(job)) {
        job_fail(job, job->failures > 0 ? MAP_NO_RESPONSE : MAP_BUSY);
        return true;
    }
    if (job->kind == JOB_COMMAND) {
        run_command(job);
        return true;
    }
    if (station->is_missing && snapshot_is_lost(&station->view.snapshot)) {
        job_fail(job, MAP_NO_RESPONSE);
        return true;
    }

    uint32_t answered = station_tally(station)->answered;
    struct step step = step_on_device(job);
    if (step.used_wire)
        station_account(station, step.status, answered);
    if (step.is_last)
        return true;
    job->failures = keller_is_lost(step.status) ? job->failures + 1 : 0;
    if (job->failures <= station->bus->config.retries)
        return false;
    job_fail(job, MAP_NO_RESPONSE);
    return true;
}
