#include "keller/clock.h"

#include <errno.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int64_t keller_now(void)
{
    /* CLOCK_MONOTONIC stops in suspend, after which old values would pass for fresh. */
    struct timespec now;
    clock_gettime(CLOCK_BOOTTIME, &now);
    return (int64_t)now.tv_sec * KELLER_SECOND + now.tv_nsec;
}

int keller_poll_until(struct pollfd *watched, nfds_t count, int64_t deadline)
{
    int ready;
    do {
        int64_t left = keller_max(deadline - keller_now(), 0);
        struct timespec wait = {(time_t)(left / KELLER_SECOND), (long)(left % KELLER_SECOND)};
        ready = ppoll(watched, count, deadline == KELLER_NEVER ? NULL : &wait, NULL);
    } while (ready < 0 && errno == EINTR);
    return ready;
}

void keller_ask_for_punctuality(void)
{
    /* The default slack of 50 us would be added to every gap. */
    prctl(PR_SET_TIMERSLACK, 1UL);

    /* From Linux 6.12, a thread that asks for short time slices goes ahead of others on waking. */
    struct {
        uint32_t size, policy;
        uint64_t flags;
        int32_t nice;
        uint32_t priority;
        uint64_t runtime, deadline, period;
    } scheduling = {0};
    if (syscall(SYS_sched_getattr, 0, &scheduling, sizeof scheduling, 0) == 0 &&
        scheduling.policy == 0) {
        scheduling.runtime = 100 * KELLER_US;
        syscall(SYS_sched_setattr, 0, &scheduling, 0);
    }
}
