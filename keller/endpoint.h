/* HOST:PORT as people write it, and looking it up without being at the resolver's mercy. */
#ifndef KELLER_ENDPOINT_H
#define KELLER_ENDPOINT_H

#include "keller/status.h"

#include <netdb.h>

struct keller_endpoint {
    char host[256]; /* without the brackets of an IPv6 address */
    char port[6];
};

/* Takes "192.0.2.1:502", "[::1]:502" or "name:502". */
bool keller_endpoint_parse(const char *text, struct keller_endpoint *endpoint,
                           struct keller_error *error);

/* A lookup under way. Names are resolved on a thread that nobody has to wait for. */
struct keller_lookup;

/* NULL if memory or descriptors have run out. */
struct keller_lookup *keller_lookup_start(const struct keller_endpoint *endpoint);

/* Becomes readable when the lookup is done: at once for a numeric address. */
int keller_lookup_fd(const struct keller_lookup *lookup);

/*
 * Ends the lookup, done or not. Returns its TCP addresses, for freeaddrinfo(), or NULL and the
 * cause.
 */
struct addrinfo *keller_lookup_end(struct keller_lookup *lookup, struct keller_error *error);

#endif
