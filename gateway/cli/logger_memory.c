#include "gateway/cli/logger_memory.h"

#include "keller/clock.h"

#include <stdlib.h>
#include <string.h>

/* The longest that one exchange may keep a gateway's other work waiting. */
#define LONGEST_SHARED_EXCHANGE (250 * KELLER_MS)

enum {
    TRIES_PER_PAGE = 3
};

enum exit_code logger_memory_open(struct logger_memory *memory, struct target *target)
{
    *memory = (struct logger_memory){.target = target};
    /* A download is thousands of exchanges, so even rare bad luck would come up. */
    target->device.retries += 2;
    enum exit_code code = read_logger_layout(target, &memory->status);
    if (code != EXIT_DONE)
        return code;
    memory->records = calloc(memory->status.memory.data_pages, sizeof *memory->records);
    if (!memory->records)
        return failure("out of memory");
    enum keller_status status =
        keller_list_records(&memory->status.memory, keller_headers_of(&target->device),
                            memory->records, &memory->record_count);
    return status == KELLER_OK ? EXIT_DONE
                               : target_failure(target, "cannot list its records", status);
}

void logger_memory_close(struct logger_memory *memory)
{
    free(memory->records);
}

bool has_configured_neighbours(const struct target *target)
{
    for (size_t i = 0; target->configured && i < target->config->device_count; i++) {
        const struct device_config *other = &target->config->devices[i];
        if (other != target->configured && other->bus == target->configured->bus)
            return true;
    }
    return false;
}

static bool proves_alone(struct target *target)
{
    if (target->device.address == KELLER_MODEM_ADDRESS)
        return true;
    if (!target->master)
        return target->device.address == KELLER_ANY_ADDRESS && target->remote.is_online;
    struct keller_device anybody = target->device;
    anybody.address = KELLER_ANY_ADDRESS;
    anybody.retries = 0;
    if (answers_alone(target->master, &anybody))
        return true;
    /* Let the others finish answering. */
    keller_master_listen(target->master, keller_unknown_family()->reply_within_ms * KELLER_MS);
    return false;
}

void logger_memory_speed_up(struct logger_memory *memory, bool is_said_to_be_alone)
{
    struct target *target = memory->target;
    if (has_configured_neighbours(target) || (!is_said_to_be_alone && !proves_alone(target)))
        return;
    int64_t fitting =
        LONGEST_SHARED_EXCHANGE / keller_wire_time(&target->bus.line, KELLER_PAGE_SIZE);
    memory->pages_at_once =
        (size_t)(target->master ? KELLER_MAX_PAGES_AT_ONCE
                                : keller_min(fitting, KELLER_MAX_PAGES_AT_ONCE));
}

/* Reads the first of `pages`, and up to `most` in all if they follow it in memory. */
static enum keller_status read_run(struct keller_device *device, struct downloaded_page *pages,
                                   size_t most, size_t *count)
{
    *count = 1;
    if (most == 0)
        return keller_read_memory(device, pages->number, 0, KELLER_PAGE_SIZE, pages->bytes);
    while (*count < most && pages[*count].number == pages->number + *count)
        ++*count;
    uint8_t bytes[KELLER_MAX_PAGES_AT_ONCE][KELLER_PAGE_SIZE];
    struct keller_device once = *device;
    /* A long reply that was hit is more likely to be hit again than a short one. */
    once.retries = *count > 1 ? 0 : device->retries;
    enum keller_status status = keller_read_pages(&once, pages->number, *count, bytes[0]);
    for (size_t i = 0; i < *count && status == KELLER_OK; i++)
        memcpy(pages[i].bytes, bytes[i], KELLER_PAGE_SIZE);
    return status;
}

enum exit_code logger_memory_read(struct logger_memory *memory, struct downloaded_page *pages,
                                  size_t count, struct progress *progress)
{
    size_t most = memory->pages_at_once;
    unsigned tries = 0;
    for (size_t done = 0, taken; done < count;) {
        enum keller_status status = read_run(&memory->target->device, pages + done,
                                             most < count - done ? most : count - done, &taken);
        bool is_refused = keller_is_refusal(status) || status == KELLER_DEVICE_FAILURE;
        if (status != KELLER_OK && (taken > 1 || (is_refused && most > 0))) {
            /* Older firmware takes one page at a time, or no F68 at all. */
            most = taken / 2;
            if (status == KELLER_NO_FUNCTION || status == KELLER_BAD_VALUE)
                memory->pages_at_once = most;
        } else if (status == KELLER_OK || (is_refused && ++tries == TRIES_PER_PAGE)) {
            pages[done].is_left_out = is_refused;
            done += taken;
            tries = 0;
            most = most < memory->pages_at_once ? most + 1 : most;
        } else if (!is_refused && (!keller_is_lost(status) || ++tries == TRIES_PER_PAGE)) {
            char what[64];
            snprintf(what, sizeof what, "cannot read page %u", pages[done].number);
            return target_failure(memory->target, what, status);
        }
        if (progress)
            progress_show(progress, done);
    }
    return EXIT_DONE;
}
