/* `logger list`. */
#include "gateway/cli/logger_memory.h"

/* Its first and last pages tell when a record ran; a sample can straddle two, so take three. */
static enum exit_code describe(struct logger_memory *memory, const struct keller_record *record,
                               json_t *entry)
{
    const struct keller_memory *ring = &memory->status.memory;
    struct downloaded_page pages[3] = {{.number = record->first_page}};
    size_t count = record->pages < 3 ? record->pages : 3;
    pages[1].number = keller_page_after(ring, record->first_page, 1);
    pages[2].number = keller_page_after(ring, record->first_page, record->pages - 1);
    enum exit_code code = logger_memory_read(memory, pages, count, NULL);

    unsigned channels = 0;
    int64_t start = -1;
    int64_t end = -1;
    for (size_t i = 0; i < count && code == EXIT_DONE; i++) {
        struct keller_page page;
        keller_decode_page(pages[i].bytes, &page);
        if (page.header.erased || pages[i].is_left_out)
            continue;
        start = start < 0 ? (page.count > 0 ? page.entries[0].time : page.header.time) : start;
        end = page.count > 0 ? page.entries[page.count - 1].time : page.header.time;
        for (size_t n = 0; n < page.count; n++)
            channels |= page.entries[n].is_text ? 0 : 1U << page.entries[n].channel;
    }
    json_object_update_new(
        entry, json_pack("{s:o, s:o, s:o, s:i, s:i, s:b}", "start",
                         start < 0 ? json_null() : json_time(start), "end",
                         end < 0 ? json_null() : json_time(end), "channels",
                         json_channel_names(memory->target->device.family, channels), "pages",
                         record->pages, "bytes", record->pages * KELLER_PAGE_SIZE, "beginning_lost",
                         record->beginning_lost));
    return code;
}

static void print_records(const json_t *report)
{
    const json_t *records = json_object_get(report, "records");
    if (json_array_size(records) == 0)
        puts("The logger holds no records.");
    else
        printf("%6s  %-19s  %-19s  %5s  %6s  %s\n", "record", "start", "end", "pages", "bytes",
               "channels");
    for (size_t i = 0; i < json_array_size(records); i++) {
        const json_t *record = json_array_get(records, i);
        printf("%6lld  %-19s  %-19s  %5lld  %6lld  ", integer_in(record, "record"),
               text_in(record, "start"), text_in(record, "end"), integer_in(record, "pages"),
               integer_in(record, "bytes"));
        print_joined(json_object_get(record, "channels"));
        puts(json_is_true(json_object_get(record, "beginning_lost")) ? "  (beginning overwritten)"
                                                                     : "");
    }
}

static enum exit_code list(struct invocation *invocation, struct target *target, void *unused)
{
    (void)unused;
    struct logger_memory memory;
    enum exit_code code = logger_memory_open(&memory, target);
    json_t *report = json_pack("{s:[], s:[]}", "records", "damaged_pages");
    json_t *records = json_object_get(report, "records");
    for (size_t i = 0; i < memory.record_count && code == EXIT_DONE; i++) {
        const struct keller_record *record = &memory.records[i];
        if (record->damaged) {
            failure("page %u is damaged: it fits no record", record->first_page);
            json_array_append_new(json_object_get(report, "damaged_pages"),
                                  json_integer(record->first_page));
            continue;
        }
        json_t *entry = json_pack("{s:i}", "record", (int)json_array_size(records) + 1);
        code = describe(&memory, record, entry);
        json_array_append_new(records, entry);
    }
    logger_memory_close(&memory);
    if (code == EXIT_DONE)
        print_report(invocation, report, print_records);
    else
        json_decref(report);
    return code;
}

static enum exit_code run(struct invocation *invocation)
{
    return with_target(invocation, list, NULL);
}

const struct command logger_list_command = {
    .name = "logger list",
    .summary = "List the records in a logger's memory",
    .usage = "DEVICE",
    .example = "logger list --port /dev/ttyUSB0 --address 250",
    .options = {line_options, device_options, json_option},
    .takes_operands = true,
    .run = run,
};
