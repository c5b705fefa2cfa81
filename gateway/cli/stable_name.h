/* The name under which an adapter is found again, whatever number it gets next time. */
#ifndef GATEWAY_CLI_STABLE_NAME_H
#define GATEWAY_CLI_STABLE_NAME_H

#include <stdbool.h>
#include <stddef.h>

/* The link in /dev/serial/by-id to the device of `port`, if one fits. `name` may be `port`. */
bool find_stable_name(const char *port, char *name, size_t size);

#endif
