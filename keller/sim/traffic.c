#include "keller/sim/traffic.h"

#include <string.h>

/* The CRC notices any run of one pattern, whereas random bytes would pass it now and then. */
#define GARBLING 0xA5

void sim_traffic_add(struct sim_traffic *traffic, const struct sim_burst *burst)
{
    if (traffic->count == SIM_MAX_BURSTS)
        return;
    size_t at = traffic->count++;
    for (; at > 0 && traffic->bursts[at - 1].due > burst->due; at--)
        traffic->bursts[at] = traffic->bursts[at - 1];
    traffic->bursts[at] = *burst;
}

static bool overlap(struct sim_period one, struct sim_period other)
{
    return one.begins_at < other.ends_at && other.begins_at < one.ends_at;
}

static bool disturb(struct sim_burst *burst, struct sim_period period)
{
    if (!overlap(burst->on_wire, period))
        return false;
    int64_t start = burst->on_wire.begins_at;
    int64_t length = burst->on_wire.ends_at - start;
    int64_t count = (int64_t)burst->count;
    for (int64_t i = 0; i < count; i++) {
        struct sim_period byte = {start + length * i / count, start + length * (i + 1) / count};
        if (overlap(byte, period))
            burst->garbled |= UINT64_C(1) << i;
    }
    return true;
}

bool sim_traffic_disturb(struct sim_traffic *traffic, struct sim_period period)
{
    bool garbles = false;
    for (size_t i = 0; i < traffic->count; i++)
        garbles |= disturb(&traffic->bursts[i], period);
    return garbles;
}

bool sim_traffic_take(struct sim_traffic *traffic, int64_t now, bool collides,
                      struct sim_burst *burst)
{
    if (traffic->count == 0 || traffic->bursts[0].due > now)
        return false;
    *burst = traffic->bursts[0];
    memmove(traffic->bursts, traffic->bursts + 1, --traffic->count * sizeof *burst);
    /* Only now is it certain that neither of the two will be withdrawn. */
    for (size_t i = 0; collides && i < traffic->count; i++)
        if (disturb(&traffic->bursts[i], burst->on_wire))
            disturb(burst, traffic->bursts[i].on_wire);
    for (size_t i = 0; burst->garbled != 0 && i < burst->count; i++)
        if (burst->garbled >> i & 1)
            burst->bytes[i] ^= GARBLING;
    return true;
}

size_t sim_traffic_withdraw(struct sim_traffic *traffic, const struct sim_device *sender,
                            int64_t now)
{
    size_t kept = 0;
    size_t dropped = 0;
    for (size_t i = 0; i < traffic->count; i++) {
        struct sim_burst burst = traffic->bursts[i];
        if (burst.sender == sender && burst.frame_begins_at > now) {
            dropped += burst.count;
            continue;
        }
        if (burst.sender == sender)
            burst.sender = NULL;
        traffic->bursts[kept++] = burst;
    }
    traffic->count = kept;
    return dropped;
}
