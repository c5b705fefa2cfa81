/* What the parts of the Modbus server share. */
#ifndef GATEWAY_SERVER_PRIVATE_H
#define GATEWAY_SERVER_PRIVATE_H

#include "gateway/list.h"
#include "gateway/listener.h"
#include "gateway/repeats.h"
#include "gateway/server/answer.h"
#include "gateway/server/server.h"

#include <modbus.h>

/* A listener, and the devices behind it. */
struct entrance {
    struct list_link link;
    struct server *server;
    struct listener listener;
    bool is_configured;
    struct station *only;   /* answers to any unit id; NULL on a shared listener */
    struct station **units; /* by unit id; only on a shared listener, of which there are few */
};

/* Requests that wait behind others keep their time of arrival; beyond this many, a later one. */
enum {
    MAX_ARRIVALS = 8
};

struct client {
    struct list_link link;
    struct server *server;
    struct entrance *entrance;
    struct client_info info;

    int fd;
    struct event *readable;
    struct event *waiter; /* for the deadline of a job, or for room to reply */
    bool is_reading;
    bool has_hung_up; /* it sends no more, but may still want its replies */
    bool is_broken;

    struct request request; /* the one being answered */
    int64_t deadline;
    struct job *job;
    size_t buffered;
    size_t arrival_count;
    struct arrival {
        size_t end; /* in `input` */
        int64_t at;
    } arrivals[MAX_ARRIVALS];
    uint8_t input[2 * MAX_ADU];
};

struct server {
    struct event_base *base;
    struct site *site;
    modbus_t *modbus;
    struct list entrances;
    void *entrances_by_endpoint; /* the same, as a tree of tsearch() */
    struct list closing;         /* no longer configured */
    struct {
        struct event *slice; /* pending while there is more to do */
        struct entrance *next;
        void (*on_done)(void *context);
        void *context;
    } round;             /* of closing what is in `closing`, and then trying each of `entrances` */
    struct list clients; /* longest idle first */
    size_t client_limit;
    struct server_counts counts;
    int64_t complained_at;
    struct repeats repeats;
};

/* client.c */
void client_accept(struct entrance *entrance, int fd, const struct peer *peer);
void client_close(struct client *client, const char *reason);

/* Holds back further requests until the job is done, or `deadline` has come. */
void client_await(struct client *client, struct job *job);
void client_on_job_done(struct job *job);

/* A read may outlive half a connection; a write that nobody waits for must not happen. */
bool client_has_left(struct client *client);

/* server.c: a warning that others can provoke, so is logged once in a while and else as debug. */
enum log_level server_complaint_level(struct server *server);

/* dispatch.c: answers `client->request`, or leaves it waiting in `client->job`. */
void dispatch(struct client *client);
void dispatch_result(struct client *client, struct job *job);

/* False if the job is done after all, and about to be delivered. */
bool dispatch_timeout(struct client *client, struct job *job);

/* reply.c: each sends one reply in one write, or sets `is_broken`. */
void reply_registers(struct client *client, uint16_t *registers);
void reply_data(struct client *client, const uint8_t *data, size_t length);
void reply_exception(struct client *client, unsigned exception);

#endif
