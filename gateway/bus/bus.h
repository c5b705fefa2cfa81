/*
 * One bus and the thread that owns its line, as the event loop sees them. None of these functions
 * waits for the wire.
 */
#ifndef GATEWAY_BUS_BUS_H
#define GATEWAY_BUS_BUS_H

#include "gateway/bus/mailbox.h"
#include "gateway/config/config.h"
#include "keller/master.h"

enum {
    RECENT_FRAMES = 32,
    CAUSE_SIZE = 256
};

struct bus;

/* A device on a bus: configured, or a place where discovery may find one. */
struct station;

struct station_view {
    char cause[CAUSE_SIZE]; /* why it is not online */
    struct snapshot snapshot;
};

struct bus_view {
    bool port_is_open;
    struct keller_error port_failure;
    enum keller_echo echo;
    double load;   /* the share of recent time that the wire was in use */
    int64_t cycle; /* how long it takes to read every polled channel once */
    struct keller_tally tally;
    uint64_t noise_bytes;
    size_t frame_count; /* ever; the latest is at (frame_count - 1) % RECENT_FRAMES */
    struct keller_trace frames[RECENT_FRAMES];
};

/* Copies what it needs of `config`, and starts the thread. NULL if resources have run out. */
struct bus *bus_start(const struct config *config, size_t index, struct mailbox *mailbox,
                      struct log *log);

/* Interrupts whatever the thread is waiting for, and tells it to end. */
void bus_ask_to_stop(struct bus *bus);

/*
 * Waits for the thread, which posts every job that it still has. False if it has not ended by
 * `deadline`: it hangs in a driver, and the bus must not be freed.
 */
bool bus_await_stop(struct bus *bus, int64_t deadline);

/* After bus_await_stop() and the delivery of its jobs. */
void bus_free(struct bus *bus);

const struct bus_config *bus_config(const struct bus *bus);
void bus_copy_view(struct bus *bus, struct bus_view *view);

/* When the thread last showed that it is not hanging. */
int64_t bus_alive_at(const struct bus *bus);

size_t bus_station_count(const struct bus *bus);
struct station *bus_station(struct bus *bus, size_t index);

const struct device_config *station_config(const struct station *station);
struct bus *station_bus(const struct station *station);
bool station_is_discovered(const struct station *station);

/* False until discovery has found a device there. */
bool station_is_present(const struct station *station);

/* The view holds still until station_release(), which must follow at once. */
const struct station_view *station_hold(struct station *station);
void station_release(struct station *station);
void station_copy_view(struct station *station, struct station_view *view);

/* Takes over the job, which comes from malloc(), on MAP_OK. Otherwise that is its answer. */
enum map_exception job_submit(struct job *job);

/* True if the job had not started: it is the caller's again. Otherwise it comes by the mailbox. */
bool job_withdraw(struct job *job);

/* For an owner that goes away: it will not hear of the job again. */
void job_abandon(struct job *job);

#endif
