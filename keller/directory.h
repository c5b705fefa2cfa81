/* Which pages of a logger's memory belong to which record. No I/O of its own. */
#ifndef KELLER_DIRECTORY_H
#define KELLER_DIRECTORY_H

#include "keller/page.h"
#include "keller/status.h"

/* Records fill a ring of pages; the user's text pages follow it. */
struct keller_memory {
    uint16_t first_page;
    uint16_t data_pages; /* at least 1 */
    uint16_t text_pages;
    uint16_t active_page; /* being written, or written last; within the ring */
};

/* The page `steps` further round the ring, or back if negative. */
uint16_t keller_page_after(const struct keller_memory *memory, uint16_t page, int steps);

struct keller_record {
    uint16_t first_page; /* the oldest that is left */
    uint16_t pages;
    uint16_t start_page; /* as its page headers name it */
    bool beginning_lost; /* overwritten by later data */
    bool damaged;        /* a single page that fits no record */
};

struct keller_header_source {
    enum keller_status (*read)(void *context, uint16_t page, struct keller_page_header *header);
    void *context;
};

/*
 * Walks back from the active page, reading a few headers for each record. Whatever the headers
 * say, it ends, and gives no page twice. `records` has room for `memory->data_pages` and is filled
 * oldest first.
 */
enum keller_status keller_list_records(const struct keller_memory *memory,
                                       struct keller_header_source source,
                                       struct keller_record *records, size_t *count);

#endif
