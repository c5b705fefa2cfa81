/* The running gateway: puts the parts together, and answers to signals. */
#ifndef GATEWAY_DAEMON_H
#define GATEWAY_DAEMON_H

#include "gateway/config/config.h"

/*
 * Takes over `config` and serves until SIGTERM or SIGINT. `path` is its file, which SIGHUP reads
 * again, and must last as long as the process; NULL if it has none. Returns false, having logged
 * why, if it cannot start.
 */
bool daemon_run(struct config *config, const char *path, bool verbose);

#endif
