/* One page of a logger's memory, decoded. No I/O. */
#ifndef KELLER_PAGE_H
#define KELLER_PAGE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    KELLER_PAGE_SIZE = 64,
    KELLER_PAGE_HEADER_SIZE = 8,
    KELLER_PAGE_HEADER_USED = 6, /* the rest is reserved */
    KELLER_PAGE_PACKETS = 14,
    KELLER_PACKET_TEXT = 3,
};

/* Loggers count seconds from 2000-01-01 00:00, in no particular time zone. As a Unix time: */
#define KELLER_LOGGER_EPOCH INT64_C(946684800)

struct keller_page_header {
    bool erased;
    bool starts_record;
    uint8_t lap;         /* how often the memory has been filled, modulo 4 */
    uint16_t start_page; /* of the record that this page belongs to */
    uint32_t time;
};

struct keller_entry {
    int64_t time;
    bool is_text;
    uint8_t channel;
    float value; /* NaN for an overflow, or for no value at all */
    char text[KELLER_PACKET_TEXT];
};

struct keller_page {
    struct keller_page_header header;
    bool damaged; /* a packet of no known kind: `entries` stops before it, as time is lost there */
    size_t count;
    struct keller_entry entries[KELLER_PAGE_PACKETS];
};

struct keller_page_header keller_decode_header(const uint8_t bytes[KELLER_PAGE_HEADER_USED]);

/* Takes any bytes. An erased page has no entries. */
void keller_decode_page(const uint8_t bytes[KELLER_PAGE_SIZE], struct keller_page *page);

#endif
