/*
 * Bounds the number and the lifetime of HTTP connections, which libevent 2.1 does not. We keep a
 * reference to each connection's bufferevent, so its socket stays ours to shut down.
 */
#ifndef GATEWAY_HTTP_VISITORS_H
#define GATEWAY_HTTP_VISITORS_H

#include <event2/bufferevent.h>
#include <stdint.h>

enum {
    MAX_VISITORS = 16
};

/* Starts as zeros. */
struct visitors {
    struct visitor {
        struct bufferevent *connection; /* NULL for a free slot */
        int64_t arrived_at;
    } slots[MAX_VISITORS];
};

/* For evhttp_set_bevcb(), with a struct visitors. If there is no room, the oldest connection makes
 * way. */
struct bufferevent *visitors_admit(struct event_base *base, void *context);

/* Lets go of connections that have ended, and ends those that arrived before `arrived_before`. */
void visitors_sweep(struct visitors *visitors, int64_t arrived_before);

#endif
