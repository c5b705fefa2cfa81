/*
 * When a frame has left the transmitter, so that RTS may turn the RS485 driver round. No I/O.
 * tcdrain() cannot tell: it sleeps in whole ticks of the kernel, 4 to 8 ms at a time, and without
 * a bound, while a Series 30 answers within 2 ms. Not installed.
 */
#ifndef KELLER_DRAIN_H
#define KELLER_DRAIN_H

#include <stdbool.h>
#include <stdint.h>

/* What the driver says of the frame. */
enum keller_transmitter {
    KELLER_TRANSMITTER_QUEUED,  /* the kernel still has some of it */
    KELLER_TRANSMITTER_SENDING, /* the chip has the rest, and its transmitter is not empty */
    KELLER_TRANSMITTER_EMPTY,
    KELLER_TRANSMITTER_UNKNOWN, /* the chip has the rest, and does not tell */
};

enum keller_drain_verdict {
    KELLER_DRAIN_WAIT,
    KELLER_DRAIN_DONE,
    KELLER_DRAIN_STUCK,
};

struct keller_drain {
    int64_t look_at; /* when to ask the driver next */
    int64_t wire_time;
    int64_t written_at;
    int64_t queued_at; /* when the kernel was last known to have some of the frame */
};

/* For a frame of that `wire_time`, whose write() began and ended at these times. */
struct keller_drain keller_drain_start(int64_t began_at, int64_t ended_at, int64_t wire_time);

/* Takes what the driver said when asked at `now`, not before `look_at`. The waits are bounded. */
enum keller_drain_verdict keller_drain_step(struct keller_drain *drain, int64_t now,
                                            enum keller_transmitter transmitter);

#endif
