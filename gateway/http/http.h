/* The read-only HTTP server: status page, JSON and metrics. Belongs to the event loop. */
#ifndef GATEWAY_HTTP_HTTP_H
#define GATEWAY_HTTP_HTTP_H

#include "gateway/server/server.h"

struct http;

/* Serves nothing until it is configured. NULL if out of memory. */
struct http *http_new(struct event_base *base, struct site *site, const struct server *server);

/* Takes NULL too. */
void http_free(struct http *http);

/* Follows the site's configuration and buses, but opens no port. False if out of memory. */
bool http_configure(struct http *http);

/* Opens the port, unless it is open or off. As listener_try(). */
bool http_listen(struct http *http, int64_t patience);

/* Once a second. */
void http_tick(struct http *http);

#endif
