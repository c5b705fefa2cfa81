/* The log line for a write that is refused. Either thread may call these, without the bus's lock.
 */
#ifndef GATEWAY_BUS_REFUSAL_H
#define GATEWAY_BUS_REFUSAL_H

#include "gateway/bus/job.h"

/* Names each register with the value that the gateway knows for it, and the one that was sent. */
void log_refused_write(struct station *station, const char *client, const struct write_job *write,
                       const char *reason);

/* For a request whose meaning is not ours to know. */
void log_refused_request(const struct station *station, const char *client, uint8_t function,
                         const uint8_t *data, size_t length, const char *reason);

/* Whichever of the two fits; nothing for a job that is no client's write. */
void log_refused_job(const struct job *job, const char *reason);

#endif
