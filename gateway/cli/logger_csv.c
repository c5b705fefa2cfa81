#include "gateway/cli/logger_csv.h"

#include "gateway/cli/output.h"
#include "keller/calendar.h"

#include <math.h>

enum {
    ROW_TEXT_SIZE = 1024,
    LONGEST_PACKET_TEXT = 4 * KELLER_PACKET_TEXT
};

struct table {
    FILE *output;
    const struct keller_family *family;
    uint16_t columns;
    size_t rows;

    /* The row being filled. */
    bool is_begun;
    int64_t time;
    unsigned record;
    uint16_t filled;
    float values[KELLER_CHANNELS];
    struct keller_text text;
};

void append_logger_character(struct keller_text *text, uint8_t character)
{
    if (character >= 0xA0)
        keller_append(text, "%c%c", 0xC0 | character >> 6, 0x80 | (character & 0x3F));
    else
        keller_append(text, character < ' ' || character >= 0x7F ? "\\x%02X" : "%c", character);
}

static void write_heading(const struct table *table)
{
    fputs("time,record", table->output);
    for (unsigned channel = 0; channel < KELLER_CHANNELS; channel++) {
        if (!keller_has_channel(table->columns, channel))
            continue;
        struct keller_meaning meaning = keller_meaning_of(table->family, 0, channel);
        fprintf(table->output, ",%s", meaning.name);
        if (meaning.quantity == KELLER_CONDUCTANCE)
            fputs("_mS_cm", table->output);
        else if (meaning.unit[0] != '\0' && keller_unit_is_known(NULL, channel))
            fprintf(table->output, "_%s", meaning.unit);
    }
    fputs(",text\n", table->output);
}

static void end_row(struct table *table)
{
    char time[KELLER_TIME_TEXT];
    if (!table->is_begun)
        return;
    fprintf(table->output, "%s,%u,", keller_time_text(table->time, time), table->record);
    for (unsigned channel = 0; channel < KELLER_CHANNELS; channel++) {
        if (keller_has_channel(table->filled, channel) && !isnan(table->values[channel]))
            fprintf(table->output, "%.7g", (double)table->values[channel]);
        if (keller_has_channel(table->columns, channel))
            fputc(',', table->output);
    }
    print_csv_text(table->text.chars, table->output);
    fputc('\n', table->output);
    table->rows++;
    table->is_begun = false;
    table->filled = 0;
    table->text = keller_text_in(table->text.chars, table->text.size);
}

static void add_entry(struct table *table, unsigned record, const struct keller_entry *entry)
{
    /* A second value of one channel within one second gets a row of its own: nothing is lost. */
    bool has_room = entry->is_text ? table->text.length + LONGEST_PACKET_TEXT < table->text.size
                                   : !keller_has_channel(table->filled, entry->channel);
    if (entry->time != table->time || record != table->record || !has_room)
        end_row(table);
    table->is_begun = true;
    table->time = entry->time;
    table->record = record;
    if (!entry->is_text) {
        table->values[entry->channel] = entry->value;
        table->filled |= (uint16_t)(1U << entry->channel);
        return;
    }
    for (size_t i = 0; i < KELLER_PACKET_TEXT; i++)
        if (entry->text[i] != '\0')
            append_logger_character(&table->text, (uint8_t)entry->text[i]);
}

static void add_column(struct table *table, unsigned record, const struct keller_entry *entry)
{
    (void)record;
    if (!entry->is_text)
        table->columns |= (uint16_t)(1U << entry->channel);
}

static void visit_entries(const struct downloaded_page *pages, size_t count, int64_t since,
                          void (*visit)(struct table *, unsigned, const struct keller_entry *),
                          struct table *table)
{
    for (const struct downloaded_page *each = pages; each < pages + count; each++) {
        struct keller_page page;
        keller_decode_page(each->bytes, &page);
        for (size_t i = 0; i < page.count && !each->is_left_out; i++)
            if (page.entries[i].time >= since)
                visit(table, each->record, &page.entries[i]);
    }
}

size_t write_logger_csv(const struct keller_family *family, const struct downloaded_page *pages,
                        size_t count, int64_t since, FILE *output)
{
    char text[ROW_TEXT_SIZE];
    struct table table = {
        .output = output, .family = family, .text = keller_text_in(text, sizeof text)};
    visit_entries(pages, count, since, add_column, &table);
    write_heading(&table);
    visit_entries(pages, count, since, add_entry, &table);
    end_row(&table);
    return table.rows;
}
