/* A simulated RS485 bus: hears requests, and says which bytes come back and when. No I/O. */
#ifndef KELLER_SIM_BUS_H
#define KELLER_SIM_BUS_H

#include "keller/frame.h"
#include "keller/line.h"
#include "keller/sim/device.h"

enum {
    SIM_MAX_DEVICES = 256,
    SIM_MAX_BURSTS = 512,
    SIM_BURST_SIZE = 64,
};

/* Bytes that reach the master together, once the last of them has crossed the wire. */
struct sim_burst {
    int64_t due;
    bool on_time; /* the master is waiting for it, so owes a gap after it */
    size_t count;
    uint8_t bytes[SIM_BURST_SIZE];
};

struct sim_bus {
    /* Set by the caller; the rest starts as zeros. */
    struct keller_line_settings format; /* its `port` is not used */
    bool echoes;
    bool paced; /* takes the time that a real wire would, and insists on the gaps */
    bool babbles;
    uint64_t random;

    size_t device_count;
    struct sim_device *devices[SIM_MAX_DEVICES];

    int64_t last_reply_at;
    int64_t next_babble_at;
    uint64_t gap_violations;
    uint64_t bytes_on_wire;

    int64_t partial_at; /* a request to the modem address, still coming in */
    size_t partial_count;
    uint8_t partial[KELLER_MAX_REQUEST_FRAME];

    size_t burst_count;
    struct sim_burst bursts[SIM_MAX_BURSTS]; /* by due time */
};

/* Bytes that the master wrote in one go, at `baud`; 0 if that is not known. */
void sim_bus_hear(struct sim_bus *bus, int64_t now, unsigned baud, const uint8_t *bytes,
                  size_t count);

/* When sim_bus_take() will next have something; KELLER_NEVER if nothing is under way. */
int64_t sim_bus_next_due(const struct sim_bus *bus);

/* The next burst that is due at `now`, if any. */
bool sim_bus_take(struct sim_bus *bus, int64_t now, struct sim_burst *burst);

void sim_bus_remove_devices(struct sim_bus *bus);

#endif
