/* A simulated RS485 bus: hears requests, and says which bytes come back and when. No I/O. */
#ifndef KELLER_SIM_BUS_H
#define KELLER_SIM_BUS_H

#include "keller/frame.h"
#include "keller/line.h"
#include "keller/sim/device.h"
#include "keller/sim/framer.h"
#include "keller/sim/traffic.h"

enum {
    SIM_MAX_DEVICES = 256
};

/* A request that a device has carried out or refused. The pointers last only for the call. */
struct sim_answered {
    int64_t at;             /* when the master began to send it */
    const uint8_t *request; /* the whole frame */
    size_t request_length;
    const uint8_t *reply; /* between function code and CRC */
    size_t reply_length;
    bool is_exception;
    uint8_t exception;
};

struct sim_bus {
    /* Set by the caller; the rest starts as zeros. */
    struct keller_line_settings format; /* its `port` is not used */
    bool echoes;
    bool paced;         /* takes the time that a real wire would, and insists on the gaps */
    bool has_real_wire; /* which takes that time by itself */
    bool babbles;
    bool collides; /* if paced: what overlaps on the wire is garbled */
    struct sim_echo_faults echo_faults;
    uint64_t random;

    /* Optional. Called before faults touch the reply; not for a request that is ignored. */
    void (*on_request)(void *context, const struct sim_device *device,
                       const struct sim_answered *answered);
    void *context;

    size_t device_count;
    struct sim_device *devices[SIM_MAX_DEVICES];

    int64_t last_reply_at;
    int64_t quiet_since;
    int64_t next_babble_at;
    uint64_t gap_violations;
    uint64_t bytes_on_wire;

    struct sim_framer framer;
    struct sim_traffic traffic;
};

/* Bytes from the master: any part of a request, or several. `baud` is 0 if it is not known. */
void sim_bus_hear(struct sim_bus *bus, int64_t now, unsigned baud, const uint8_t *bytes,
                  size_t count);

/* When sim_bus_take() will next have something; KELLER_NEVER if nothing is under way. */
int64_t sim_bus_next_due(const struct sim_bus *bus);

/* The next burst that is due at `now`, if any. */
bool sim_bus_take(struct sim_bus *bus, int64_t now, struct sim_burst *burst);

/* Takes back the replies that the device has not begun to send. Call it when a device dies. */
void sim_bus_withdraw_replies(struct sim_bus *bus, struct sim_device *device, int64_t now);

/* Withdraws its replies and frees it. The devices after it move up. */
void sim_bus_remove_device(struct sim_bus *bus, size_t index, int64_t now);

/* Frees them all, and empties the wire. */
void sim_bus_remove_devices(struct sim_bus *bus);

#endif
