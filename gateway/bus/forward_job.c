/* Requests that go to the wire as they are: another maker's, and a command's reads. */
#include "gateway/bus/core.h"

#include "keller/bytes.h"

static void log_write(struct job *job, enum log_level level, const char *verdict, const char *cause)
{
    const struct keller_request *request = &job->exchange.request;
    char rest[4 * KELLER_MAX_REQUEST_DATA];
    struct keller_text text = keller_text_in(rest, sizeof rest);
    keller_append(&text, " %s function %u, data ", verdict, request->function);
    keller_append_hex(&text, request->data, request->length);
    keller_append(&text, "%s", cause);
    station_log_write(job->station, level, job->client,
                      (uint32_t)request->function << 16 | keller_get16(request->data), rest);
}

void forward_break_off(struct job *job, const char *reason)
{
    char verdict[128];
    snprintf(verdict, sizeof verdict, "refused: %s;", reason);
    log_write(job, LEVEL_WARNING, verdict, "");
}

enum step forward_step(struct job *job)
{
    struct exchange_job *exchange = &job->exchange;
    struct station *station = job->station;
    exchange->request.address = station->device.address;
    exchange->status = station_exchange(station, &exchange->request, &exchange->reply);
    bool is_answered = exchange->status == KELLER_OK || keller_is_exception(exchange->status);
    if (is_answered && job_forwards_read(job))
        station->identification.probe = exchange->request;
    /* Nobody knows what a second copy of a write would do to another maker's device. */
    if (!is_answered && (!job->changes_device || exchange->reply.is_unsent))
        return keller_is_lost(exchange->status) ? STEP_FAILED : STEP_MORE;

    job->exception = is_answered ? MAP_OK : MAP_NO_RESPONSE;
    if (job->changes_device) {
        char cause[128];
        snprintf(cause, sizeof cause, ": %s%s", keller_status_text(exchange->status),
                 is_answered ? "" : "; it may have been carried out");
        log_write(job, LEVEL_INFO, "forwarded:", cause);
    }
    return STEP_DONE;
}

enum step frame_step(struct job *job)
{
    struct exchange_job *exchange = &job->exchange;
    struct station *station = job->station;
    /* With two devices answering, a reply may be either's, and to any request. */
    bool is_shared = station->state == STATION_CLASH ||
                     (station->task == TASK_PROBE && station->identification.may_have_twin);
    exchange->status = is_shared && exchange->request.address == station->device.address
                           ? KELLER_BAD_FRAME
                           : station_exchange(station, &exchange->request, &exchange->reply);
    return STEP_DONE;
}
