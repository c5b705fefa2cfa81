#include "keller/drain.h"

#include "keller/clock.h"

#define LOOK_INTERVAL (50 * KELLER_US)
/* A USB adapter starts a frame, and reports its end, with the next poll of the bus. */
#define REPORT_DELAY KELLER_MS
#define STUCK_AFTER (250 * KELLER_MS)

struct keller_drain keller_drain_start(int64_t began_at, int64_t ended_at, int64_t wire_time)
{
    /* No sooner: a USB adapter's "empty" may date from before the frame. */
    return (struct keller_drain){.look_at = began_at + wire_time,
                                 .wire_time = wire_time,
                                 .written_at = ended_at,
                                 .queued_at = ended_at};
}

enum keller_drain_verdict keller_drain_step(struct keller_drain *drain, int64_t now,
                                            enum keller_transmitter transmitter)
{
    drain->look_at = now + LOOK_INTERVAL;
    int64_t due = drain->written_at + drain->wire_time;
    switch (transmitter) {
    case KELLER_TRANSMITTER_QUEUED:
        drain->queued_at = now;
        return now < due + STUCK_AFTER ? KELLER_DRAIN_WAIT : KELLER_DRAIN_STUCK;
    case KELLER_TRANSMITTER_SENDING:
        /* By then the chip has sent all that it can have had, whatever its bit says. */
        due = drain->queued_at + drain->wire_time + REPORT_DELAY;
        return now < due ? KELLER_DRAIN_WAIT : KELLER_DRAIN_DONE;
    case KELLER_TRANSMITTER_UNKNOWN:
        return now < due ? KELLER_DRAIN_WAIT : KELLER_DRAIN_DONE;
    case KELLER_TRANSMITTER_EMPTY:
        break;
    }
    return KELLER_DRAIN_DONE;
}
