/*
 * Just enough telnet to pass bytes through a serial server that is set to it: FF is doubled, and
 * options are declined but for binary transmission. No I/O. Not installed.
 */
#ifndef KELLER_TELNET_H
#define KELLER_TELNET_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Of one connection. Starts as zeros, in which state it changes nothing. */
struct keller_telnet {
    bool is_on;
    uint8_t command; /* that is under way, or 0 */
    bool is_in_subnegotiation;
    uint8_t answered[2][32]; /* a bit for each option that was offered, and each that was asked */
    size_t answer_length;
    uint8_t answer[48]; /* for the caller to send, and empty */
};

/* Whether a connection that begins with these bytes opens a negotiation. */
bool keller_telnet_is_greeting(const uint8_t *bytes, size_t count);

/* Leaves only the data, and returns its length. What no telnet server sends switches it off. */
size_t keller_telnet_decode(struct keller_telnet *telnet, uint8_t *bytes, size_t count);

/* `encoded` needs room for twice `count`. Returns its length. */
size_t keller_telnet_encode(const struct keller_telnet *telnet, const uint8_t *bytes, size_t count,
                            uint8_t *encoded);

#endif
