/* The gateway's end of the control socket. Belongs to the event loop. */
#ifndef GATEWAY_CONTROL_SERVICE_H
#define GATEWAY_CONTROL_SERVICE_H

#include "gateway/site.h"

#include <event2/event.h>

struct control_service;

/* `config_path` may be NULL: then there never is a socket. NULL if out of memory. */
struct control_service *control_new(struct event_base *base, struct site *site,
                                    const char *config_path);

/* Takes NULL too. */
void control_free(struct control_service *service);

/* Opens or closes the socket, as the site's configuration says. A failure is only logged. */
void control_configure(struct control_service *service);

/* Once a second. */
void control_tick(struct control_service *service);

#endif
