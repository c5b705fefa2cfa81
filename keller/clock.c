#include "keller/clock.h"

#include <errno.h>
#include <time.h>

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
