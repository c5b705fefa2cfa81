#include "keller/directory.h"

struct walk {
    const struct keller_memory *memory;
    struct keller_header_source source;
    enum keller_status status; /* after the first failure, every page reads as erased */
    uint16_t page;             /* the newest that no record has claimed yet */
    int unclaimed;
};

uint16_t keller_page_after(const struct keller_memory *memory, uint16_t page, int steps)
{
    int ring = memory->data_pages;
    return (uint16_t)(memory->first_page +
                      ((page - memory->first_page + steps) % ring + ring) % ring);
}

static struct keller_page_header header_back(struct walk *walk, int steps)
{
    struct keller_page_header header = {.erased = true};
    if (walk->status == KELLER_OK && steps >= 0 && steps < walk->unclaimed)
        walk->status = walk->source.read(
            walk->source.context, keller_page_after(walk->memory, walk->page, -steps), &header);
    return walk->status == KELLER_OK ? header : (struct keller_page_header){.erased = true};
}

static bool continues_record(struct walk *walk, int steps, uint16_t start_page)
{
    struct keller_page_header header = header_back(walk, steps);
    return !header.erased && header.start_page == start_page;
}

static bool points_into_ring(const struct keller_memory *memory, struct keller_page_header header)
{
    return header.start_page >= memory->first_page &&
           header.start_page < memory->first_page + memory->data_pages;
}

/* One header alone may be damaged: a neighbour must name the same start, or be damaged itself. */
static bool neighbour_agrees(struct walk *walk, uint16_t start_page)
{
    struct keller_page_header before = header_back(walk, 1);
    if (!before.erased &&
        (before.start_page == start_page || !points_into_ring(walk->memory, before)))
        return true;
    return walk->unclaimed == 1 || continues_record(walk, 2, start_page);
}

/* The record that ends at `walk->page`, whose header is `last`. */
static struct keller_record record_ending_here(struct walk *walk, struct keller_page_header last)
{
    const struct keller_memory *memory = walk->memory;
    const struct keller_record damaged = {.pages = 1, .damaged = true};
    struct keller_record record = {.pages = 1, .start_page = last.start_page};
    if (last.erased || !points_into_ring(memory, last))
        return damaged;
    if (last.starts_record)
        return last.start_page == walk->page ? record : damaged;
    if (!neighbour_agrees(walk, last.start_page))
        return damaged;

    int back = (walk->page - last.start_page + memory->data_pages) % memory->data_pages;
    struct keller_page_header start = header_back(walk, back);
    bool start_is_intact = !start.erased && start.starts_record;
    /* The page next in line for writing may have been erased ahead of time. */
    record.beginning_lost =
        back >= walk->unclaimed ||
        (!start_is_intact && (continues_record(walk, walk->unclaimed - 1, last.start_page) ||
                              continues_record(walk, walk->unclaimed - 2, last.start_page)));
    record.pages = (uint16_t)(record.beginning_lost ? walk->unclaimed : back + 1);
    return record;
}

static void claim(struct walk *walk, int pages)
{
    walk->page = keller_page_after(walk->memory, walk->page, -pages);
    walk->unclaimed -= pages;
}

/* The active page may not be begun yet, and the documents differ on where the ring ends. */
static bool may_be_erased(const struct walk *walk)
{
    const struct keller_memory *memory = walk->memory;
    return walk->page == memory->active_page ||
           walk->page == memory->first_page + memory->data_pages - 1;
}

static void reverse(struct keller_record *records, size_t count)
{
    for (size_t i = 0; i < count / 2; i++) {
        struct keller_record swapped = records[i];
        records[i] = records[count - 1 - i];
        records[count - 1 - i] = swapped;
    }
}

enum keller_status keller_list_records(const struct keller_memory *memory,
                                       struct keller_header_source source,
                                       struct keller_record *records, size_t *count)
{
    struct walk walk = {memory, source, KELLER_OK, memory->active_page, memory->data_pages};
    *count = 0;
    while (walk.unclaimed > 0 && walk.status == KELLER_OK) {
        struct keller_page_header last = header_back(&walk, 0);
        if (last.erased && may_be_erased(&walk)) {
            claim(&walk, 1);
            continue;
        }
        if (last.erased && header_back(&walk, 1).erased)
            break;
        struct keller_record record = record_ending_here(&walk, last);
        record.first_page = keller_page_after(memory, walk.page, 1 - record.pages);
        records[(*count)++] = record;
        claim(&walk, record.pages);
    }
    reverse(records, *count);
    return walk.status;
}
