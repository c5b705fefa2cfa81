/*
 * Finds the requests in what a master sends, in whatever pieces it arrives. A device goes by a
 * silence of a millisecond, which no port shows to a program; so this goes by length and CRC.
 */
#ifndef KELLER_SIM_FRAMER_H
#define KELLER_SIM_FRAMER_H

#include "keller/frame.h"

enum {
    SIM_FRAMER_ROOM = 2 * KELLER_MAX_REQUEST_FRAME
};

/* Starts as zeros. */
struct sim_framer {
    size_t count;
    size_t last_piece; /* where it begins */
    unsigned baud;
    uint8_t bytes[SIM_FRAMER_ROOM];
    int64_t arrived_at[SIM_FRAMER_ROOM];
};

struct sim_request {
    int64_t began_at;
    size_t length;
    uint8_t bytes[SIM_FRAMER_ROOM];
};

/*
 * Takes 1 to KELLER_MAX_REQUEST_FRAME bytes. What came before a long pause, or at another `baud`,
 * is forgotten. Call sim_framer_take() until it fails before adding more.
 */
void sim_framer_add(struct sim_framer *framer, int64_t now, unsigned baud, const uint8_t *bytes,
                    size_t count);

/* The next request with a right CRC, if one is complete. Bytes before it are dropped. */
bool sim_framer_take(struct sim_framer *framer, struct sim_request *request);

/* Forgets what has come of a request that is not complete. */
void sim_framer_clear(struct sim_framer *framer);

/* Whether these are exactly one request, of the length that its function has. */
bool sim_is_request(const uint8_t *bytes, size_t count);

#endif
