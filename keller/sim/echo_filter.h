/*
 * An adapter such as KELLER's hears what it sends. This keeps the simulator from taking its own
 * replies for requests, and learns by itself whether the adapter is of that kind. No I/O.
 */
#ifndef KELLER_SIM_ECHO_FILTER_H
#define KELLER_SIM_ECHO_FILTER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    SIM_ECHO_ROOM = 2048
};

/* Starts as zeros. */
struct sim_echo_filter {
    bool knows_adapter;
    bool adapter_echoes;
    int64_t echo_until; /* if not 0, the same bytes are a new request after that */
    size_t sent_count;
    size_t matched; /* of `sent`; these are held back until it is clear what they are */
    uint8_t sent[SIM_ECHO_ROOM];
};

/* `repeatable_at` is the soonest that a master could have heard these bytes, and sent them too. */
void sim_echo_filter_sent(struct sim_echo_filter *filter, int64_t repeatable_at,
                          const uint8_t *bytes, size_t count);

/* Puts what is no echo into `passed`, with room for `count` + SIM_ECHO_ROOM; returns how much. */
size_t sim_echo_filter_heard(struct sim_echo_filter *filter, int64_t now, const uint8_t *bytes,
                             size_t count, uint8_t *passed);

#endif
