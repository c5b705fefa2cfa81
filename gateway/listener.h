/* Listening on HOST:PORT, even if the address or the name is not there yet. */
#ifndef GATEWAY_LISTENER_H
#define GATEWAY_LISTENER_H

#include "gateway/config/config.h"
#include "keller/endpoint.h"

#include <event2/listener.h>

/* A name can stand for several addresses, as "localhost" does. */
enum {
    MAX_LISTENING_SOCKETS = 4
};

struct listener {
    /* Set by the owner; the rest starts as zeros. */
    struct event_base *base;
    struct log *log;
    const char *purpose;
    char endpoint[ENDPOINT_SIZE];
    void (*on_socket)(void *context, struct evconnlistener *socket); /* the owner frees it */
    void *context;

    struct keller_lookup *lookup;
    struct event *looked_up; /* for a lookup that nobody has waited for */
    char *logged_failure;
    size_t socket_count;
    struct evconnlistener *sockets[MAX_LISTENING_SOCKETS];
};

/*
 * Starts listening, or resumes sockets that have paused because descriptors ran out; to be repeated
 * once a second. A name that takes longer than `patience` to look up is left to the event loop.
 * False, having logged why, if the port cannot be had. A name that does not resolve is no failure.
 */
bool listener_try(struct listener *listener, int64_t patience);

void listener_stop(struct listener *listener);

#endif
