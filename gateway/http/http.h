/* The read-only HTTP server: status page, JSON and metrics. Belongs to the event loop. */
#ifndef GATEWAY_HTTP_HTTP_H
#define GATEWAY_HTTP_HTTP_H

#include "gateway/server/server.h"

struct http;

/* Serves nothing until it is configured. NULL if out of memory. */
struct http *http_new(struct event_base *base, struct site *site, const struct server *server);

/* Takes NULL too. */
void http_free(struct http *http);

/* These follow the site's configuration and buses. False if the port cannot be had. */
void http_close_if_moved(struct http *http);
bool http_configure(struct http *http);

/* Once a second. */
void http_tick(struct http *http);

#endif
