/* The log line for a Modbus write that is refused before it has become a job. */
#ifndef GATEWAY_SERVER_REFUSAL_H
#define GATEWAY_SERVER_REFUSAL_H

#include "gateway/server/answer.h"

/* Names each register that it can, with the value that is known for it and the one that was sent.
 */
void log_refused_write(const struct question *question, const char *reason);

#endif
