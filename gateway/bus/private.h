/* The bus thread's own state. Only it writes here, except where a comment says otherwise. */
#ifndef GATEWAY_BUS_PRIVATE_H
#define GATEWAY_BUS_PRIVATE_H

#include "gateway/bus/bus.h"
#include "gateway/bus/queue.h"
#include "gateway/bus/schedule.h"
#include "keller/clock.h"

/* A logger's status is polled like one more channel. */
enum {
    LOGGER_POLL = KELLER_CHANNELS,
    POLL_COUNT
};

struct station {
    /* Read for every station before every exchange, so they share a cache line. */
    int64_t next_due;
    int64_t probe_due;
    size_t background_slot; /* the next item to consider; ITEM_COUNT when all are fetched */

    struct bus *bus;
    struct device_config config;
    bool is_discovered;
    atomic_bool is_present;
    struct station_view view; /* written under the bus's lock */

    struct keller_device device;
    bool is_identified; /* since its last restart or absence */
    uint32_t epoch;     /* of the master's tally, when it was */
    bool has_served;    /* the samples are from the device with `served_serial` */
    uint32_t served_serial;
    unsigned identifications; /* since the last good reading */
    bool may_be_doubled;

    int64_t due[POLL_COUNT];
    unsigned unread_polls; /* since it was identified */
    int64_t exchange_time;
    int64_t answered_at;
    int64_t vouched_at; /* when it last answered a function that would show a restart */
    int64_t warm_at;    /* from when a logger that has woken has fresh values; no polls before */

    unsigned failures; /* in a row */
    unsigned silences; /* of those, the ones without any sign of life */
    int64_t held_until;
    enum keller_status last_failure;

    bool is_missing; /* probed now and then, instead of polled */
    int64_t missing_since;
    unsigned probes;
    uint32_t late_replies;               /* at the last probe */
    struct keller_request foreign_probe; /* written by either thread, under the bus's lock */

    double write_tokens;
    int64_t write_tokens_at;

    int64_t trouble_logged_at;
    int64_t quality_logged_at;
    enum keller_quality logged_quality[KELLER_CHANNELS];
};

struct bus {
    struct bus_config config;
    struct log *log;
    struct mailbox *mailbox;
    pthread_t thread;
    int wake_fd;
    int stop_fd;
    int stopped_fd;
    atomic_bool must_stop;
    _Atomic int64_t alive_at;

    pthread_mutex_t lock; /* over the next four, and the stations' views */
    struct queue queue;
    bool is_idle; /* a new job must wake the thread */
    bool has_ended;
    struct bus_view view;

    struct keller_master *master;
    struct schedule schedule;
    int64_t opened_at;
    int64_t reopen_at;
    int64_t reviewed_at;
    int64_t busy_since_review;
    bool heard_stray;
    bool warned_of_overload;
    bool warned_of_garbled_address;
    bool has_searched; /* every address that it discovers, once */
    struct station *next_to_discover;

    size_t station_count;
    struct station stations[];
};

static inline void bus_lock(struct bus *bus)
{
    pthread_mutex_lock(&bus->lock);
}

static inline void bus_unlock(struct bus *bus)
{
    pthread_mutex_unlock(&bus->lock);
}

static inline const struct keller_tally *station_tally(const struct station *station)
{
    return keller_master_tally(station->bus->master, station->device.address);
}

static inline bool station_is_foreign(const struct station *station)
{
    return station->config.protocol == PROTOCOL_MODBUS;
}

/* worker.c */
void *bus_thread(void *context);
void bus_on_trace(void *context, const struct keller_trace *trace);

#endif
