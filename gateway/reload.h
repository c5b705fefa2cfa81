/* Reads and checks the configuration file on a thread, as that can take seconds or hang. */
#ifndef GATEWAY_RELOAD_H
#define GATEWAY_RELOAD_H

#include "gateway/config/config.h"

#include <event2/event.h>

/* One reading of the file, under way. Belongs to the event loop. */
struct reload;

/*
 * Calls `on_loaded` once, from the event loop, and is then gone. `config` is the callee's; it is
 * NULL if the file has problems, which have been logged. `path` must last as long as the process.
 * Returns NULL, having logged why, if resources have run out.
 */
struct reload *reload_start(struct event_base *base, struct log *log, const char *path,
                            void (*on_loaded)(void *context, struct config *config), void *context);

/* Ends a reload before its `on_loaded`, without waiting for the thread. Takes NULL too. */
void reload_abandon(struct reload *reload);

#endif
