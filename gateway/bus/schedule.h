/*
 * Who gets the wire next. No I/O and no clock: time is an argument.
 *
 * - A client's job goes first, but then owes the polls as much time as it took.
 * - Time that a probe for a missing device keeps others waiting is paid back fifteenfold before
 *   the next, so probes take a sixteenth of a bus that others want. In a lull they are free.
 * - Background fetches take the idle time, and every fourth turn of a bus that has none.
 */
#ifndef GATEWAY_BUS_SCHEDULE_H
#define GATEWAY_BUS_SCHEDULE_H

#include <stdbool.h>
#include <stdint.h>

enum task {
    TASK_NONE,
    TASK_JOB,
    TASK_POLL,
    TASK_PROBE,
    TASK_BACKGROUND,
    TASK_COUNT,
};

/* When each kind of work is next due; KELLER_NEVER if there is none. */
struct demand {
    int64_t job_due;
    int64_t poll_due;
    int64_t probe_due;
    int64_t probe_length; /* if nobody answers */
    bool has_background;
    int64_t probe_paid_at; /* by the device that is next */
};

/* Starts as zeros. */
struct schedule {
    int64_t owed_to_polls;
    int64_t owed_later;
    unsigned steps_in_run;
    int64_t probes_paid_at;
    int64_t last_job_at;
    unsigned polls_since_background;
};

/* For TASK_NONE, sets `wake_at` to when it is worth asking again. */
enum task schedule_next(const struct schedule *schedule, const struct demand *demand, int64_t now,
                        int64_t *wake_at);

/* `wanted_at`: from when a job or a poll was waiting; it matters for probes only. */
void schedule_done(struct schedule *schedule, enum task task, int64_t started_at, int64_t ended_at,
                   int64_t wanted_at);

/*
 * After schedule_done() for a job: lets the next step follow before the polls get their time, up to
 * three steps in a row. That is a check, a change and its reading back, which on a slow device
 * would otherwise outlast the client's patience.
 */
void schedule_run_on(struct schedule *schedule);

#endif
