/* Time, in nanoseconds on a clock that nobody can set. */
#ifndef KELLER_CLOCK_H
#define KELLER_CLOCK_H

#include <poll.h>
#include <stdint.h>

#define KELLER_US INT64_C(1000)
#define KELLER_MS INT64_C(1000000)
#define KELLER_SECOND INT64_C(1000000000)
#define KELLER_NEVER INT64_MAX

/* Always positive, so 0 can stand for "not yet". Runs on while the machine is suspended. */
int64_t keller_now(void);

/* Another source of time, such as a simulation's. All zeros stands for keller_now(). */
struct keller_clock {
    int64_t (*now)(void *context); /* positive, and later at each call */
    void *context;
};

static inline int64_t keller_read_clock(const struct keller_clock *clock)
{
    return clock->now ? clock->now(clock->context) : keller_now();
}

/* poll() until `deadline`, or for good if that is KELLER_NEVER. Signals do not end the wait. */
int keller_poll_until(struct pollfd *watched, nfds_t count, int64_t deadline);

/* Asks that the calling thread wake on time, even on a busy machine. Needs no privilege. */
void keller_ask_for_punctuality(void);

static inline int64_t keller_min(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static inline int64_t keller_max(int64_t a, int64_t b)
{
    return a > b ? a : b;
}

#endif
