/* The bytes that are on their way to the master, and what becomes of those that overlap. */
#ifndef KELLER_SIM_TRAFFIC_H
#define KELLER_SIM_TRAFFIC_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    SIM_MAX_BURSTS = 512,
    SIM_BURST_SIZE = 64, /* one for each bit of `garbled` */
};

struct sim_device;

/* From `begins_at` up to, but without, `ends_at`. */
struct sim_period {
    int64_t begins_at;
    int64_t ends_at;
};

/* Bytes that reach the master together, once the last of them has crossed the wire. */
struct sim_burst {
    int64_t due;
    bool on_time; /* the master is waiting for it, so owes a gap after it */
    size_t count;
    uint8_t bytes[SIM_BURST_SIZE];

    const struct sim_device *sender; /* NULL for an echo, and once it cannot be withdrawn */
    int64_t frame_begins_at;
    struct sim_period on_wire;
    uint64_t garbled;
};

struct sim_traffic {
    size_t count;
    struct sim_burst bursts[SIM_MAX_BURSTS]; /* by due time */
};

/* What does not fit is lost. */
void sim_traffic_add(struct sim_traffic *traffic, const struct sim_burst *burst);

/* Somebody else drives the wire for `period`. Returns whether that garbles anything. */
bool sim_traffic_disturb(struct sim_traffic *traffic, struct sim_period period);

/* The next burst that is due at `now`, if any. If `collides`, bursts that overlap are garbled. */
bool sim_traffic_take(struct sim_traffic *traffic, int64_t now, bool collides,
                      struct sim_burst *burst);

/* Drops the sender's frames that begin after `now`, and forgets it. Returns the bytes dropped. */
size_t sim_traffic_withdraw(struct sim_traffic *traffic, const struct sim_device *sender,
                            int64_t now);

#endif
