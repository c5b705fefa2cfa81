/* The Modbus TCP server: every listener and every client. Belongs to the event loop. */
#ifndef GATEWAY_SERVER_SERVER_H
#define GATEWAY_SERVER_SERVER_H

#include "gateway/site.h"

#include <event2/event.h>

struct server;

/* NULL if out of memory. */
struct server *server_new(struct event_base *base, struct site *site);

/* Takes NULL too. */
void server_free(struct server *server);

/*
 * Follows the site's configuration and buses. Clients stay, unless their listener has gone or
 * they are no longer allowed. Ports are closed and opened by one of the next two functions.
 */
void server_configure(struct server *server);

/* All at once, for the start. Each listener as by listener_try(). */
bool server_listen(struct server *server, int64_t patience);

/*
 * In slices, between which the event loop serves clients, as thousands of ports take a while. Calls
 * `on_done`, if any, from the event loop once each has been tried.
 */
void server_listen_gradually(struct server *server, void (*on_done)(void *context), void *context);

/* Once a second. */
void server_tick(struct server *server);

struct request_note {
    int64_t at; /* 0: there has been none */
    uint8_t unit;
    uint8_t function;
    uint16_t first;
    uint16_t count;
    uint8_t exception;
};

struct client_info {
    struct peer peer;
    const char *listener;
    int64_t connected_at;
    uint64_t requests;
    uint64_t exceptions;
    struct request_note last_request;
    struct request_note last_exception;
};

struct server_counts {
    size_t clients;
    uint64_t requests;
    uint64_t exceptions;
};

struct server_counts server_counts(const struct server *server);

/* Up to `room` clients, the most recently active first. Valid until the event loop goes on. */
size_t server_list_clients(const struct server *server, const struct client_info **clients,
                           size_t room);

#endif
