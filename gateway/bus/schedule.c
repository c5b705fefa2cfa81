#include "gateway/bus/schedule.h"

#include "keller/clock.h"

enum {
    PROBE_PAYBACK = 15,
    POLLS_PER_BACKGROUND = 3,
    LONGEST_RUN = 3,
};

/* A process that was frozen during a probe must not stop probing for hours. */
#define LONGEST_PAYBACK (20 * KELLER_SECOND)

/* A client that has just asked will most likely ask again. */
#define JOBS_EXPECTED_FOR (2 * KELLER_SECOND)

static int64_t probe_allowed_at(const struct schedule *schedule, const struct demand *demand,
                                int64_t now)
{
    int64_t lull_from = keller_max(now, schedule->last_job_at + JOBS_EXPECTED_FOR);
    bool fits_lull = keller_min(demand->poll_due, demand->job_due) - demand->probe_length >
                     keller_max(lull_from, demand->probe_due);
    int64_t paid_at = keller_max(schedule->probes_paid_at, demand->probe_paid_at);
    int64_t allowed_at = fits_lull ? keller_min(lull_from, paid_at) : paid_at;
    return keller_max(demand->probe_due, allowed_at);
}

enum task schedule_next(const struct schedule *schedule, const struct demand *demand, int64_t now,
                        int64_t *wake_at)
{
    bool job_is_due = demand->job_due <= now;
    int64_t probe_at = probe_allowed_at(schedule, demand, now);
    if (job_is_due && schedule->owed_to_polls == 0)
        return TASK_JOB;
    if (probe_at <= now)
        return TASK_PROBE;
    if (demand->poll_due <= now)
        return demand->has_background && !job_is_due &&
                       schedule->polls_since_background >= POLLS_PER_BACKGROUND
                   ? TASK_BACKGROUND
                   : TASK_POLL;
    if (job_is_due)
        return TASK_JOB;
    if (demand->has_background)
        return TASK_BACKGROUND;
    *wake_at = keller_min(keller_min(demand->job_due, demand->poll_due), probe_at);
    return TASK_NONE;
}

void schedule_done(struct schedule *schedule, enum task task, int64_t started_at, int64_t ended_at,
                   int64_t wanted_at)
{
    int64_t took = ended_at - started_at;
    if (task == TASK_JOB) {
        schedule->steps_in_run = schedule->owed_later > 0 ? schedule->steps_in_run + 1 : 1;
        schedule->owed_to_polls = took + schedule->owed_later;
        schedule->owed_later = 0;
        schedule->last_job_at = ended_at;
        return;
    }
    schedule->owed_later = 0;
    /* Rounding off keeps a job from waiting a whole poll for the sake of a sliver. */
    schedule->owed_to_polls =
        schedule->owed_to_polls - took > took / 2 ? schedule->owed_to_polls - took : 0;
    if (task == TASK_POLL)
        schedule->polls_since_background++;
    else if (task == TASK_BACKGROUND)
        schedule->polls_since_background = 0;
    else if (wanted_at < ended_at)
        schedule->probes_paid_at =
            keller_min(keller_max(schedule->probes_paid_at, ended_at) +
                           PROBE_PAYBACK * (ended_at - keller_max(wanted_at, started_at)),
                       ended_at + LONGEST_PAYBACK);
}

void schedule_run_on(struct schedule *schedule)
{
    if (schedule->steps_in_run >= LONGEST_RUN)
        return;
    schedule->owed_later = schedule->owed_to_polls;
    schedule->owed_to_polls = 0;
}
