/* A read that memory cannot answer: native F3 first, then whatever the snapshot still lacks. */
#include "gateway/bus/steps.h"

#include "gateway/bus/poll.h"

/* Nobody swaps a device faster than this. */
#define VOUCHED_FOR (100 * KELLER_MS)

static struct map_outcome render(struct job *job, bool unreachable)
{
    struct read_job *read = &job->read;
    const struct map_view view = {.device = &job->station->view.snapshot,
                                  .options = &job->station->config.map,
                                  .now = keller_now(),
                                  .unreachable = unreachable,
                                  .native = unreachable ? NULL : &read->native};
    return map_read(&view, read->first, read->count, read->registers);
}

void read_fail(struct job *job)
{
    /* With on_fault = nan or hold there may be an answer all the same. */
    if (render(job, true).exception == MAP_OK)
        job->exception = MAP_OK;
}

static void plan(struct job *job)
{
    struct read_job *read = &job->read;
    const struct station *station = job->station;
    read->is_planned = true;
    read->epoch = station->epoch;
    read->is_vouched_for = true;
    read->plan = (struct native_plan){0};
    if (read->passes_through)
        native_plan_start(&read->plan, station->device.family, &station->config.map, read->first,
                          read->count);
    read->native = (struct native_registers){.first = read->plan.first};
}

/*
 * F3 needs no F48, so it shows neither a restart nor another device; nor, on early firmware, a
 * failed channel. Where either matters, an F73 must follow.
 */
static bool needs_vouching(const struct job *job)
{
    const struct station *station = job->station;
    if ((station->device.features & KELLER_EARLY_F3) && native_plan_has_channels(&job->read.plan))
        return true;
    return station->config.serial != UNSET && keller_now() - station->vouched_at > VOUCHED_FOR;
}

static struct step pass_through(struct job *job, struct native_frame frame)
{
    struct read_job *read = &job->read;
    size_t offset = frame.first - read->native.first;
    enum keller_status status = keller_read_registers(&job->station->device, frame.first,
                                                      frame.count, read->native.values + offset);
    bool refused = keller_is_refusal(status) || status == KELLER_DEVICE_FAILURE;
    if (refused && read->plan.verbatim) {
        job->exception = exception_for(status);
        return (struct step){status, true, true};
    }
    if (status == KELLER_OK || refused) {
        for (size_t i = 0; i < frame.count; i++)
            read->native.received[offset + i] = !refused;
        native_plan_done(&read->plan, frame);
        read->is_vouched_for = !needs_vouching(job);
    }
    return (struct step){status, true, false};
}

struct step read_step(struct job *job)
{
    struct read_job *read = &job->read;
    struct station *station = job->station;
    if (!read->is_planned || read->epoch != station->epoch)
        plan(job);

    struct step step = {KELLER_OK, false, false};
    struct native_frame frame;
    if (native_plan_peek(&read->plan, &frame))
        step = pass_through(job, frame);
    if (step.is_last || keller_is_lost(step.status) || native_plan_peek(&read->plan, &frame))
        return step;
    if (!read->is_vouched_for) {
        step = (struct step){station_vouch(station), true, false};
        read->is_vouched_for = step.status == KELLER_OK;
    }
    if (!read->is_vouched_for || station_tally(station)->epoch != read->epoch)
        return (struct step){step.status, true, false};

    struct map_outcome outcome = render(job, false);
    if (outcome.incomplete && !step.used_wire) {
        step = (struct step){station_fetch(station, outcome.missing), true, false};
        outcome = step.status == KELLER_DEVICE_FAILURE
                      ? (struct map_outcome){.exception = MAP_DEVICE_FAILURE}
                      : render(job, false);
    }
    job->exception = outcome.exception;
    step.is_last = !outcome.incomplete;
    return step;
}
