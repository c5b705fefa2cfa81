/* A report as text. No line is long enough for a mail program to wrap it. */
#include "keller/report/report.h"

#include "keller/bytes.h"
#include "keller/text.h"

enum {
    BYTES_A_LINE = 16,
    FRAME_COLUMN = 19,
    COMMENT_COLUMN = 47,
};

static void describe_request(const uint8_t *frame, size_t length, struct keller_text *text)
{
    const uint8_t *data = frame + 2;
    keller_append(text, "F%u", frame[1]);
    if (frame[1] == KELLER_F3_READ_REGISTERS)
        keller_append(text, " 0x%04X, count %u", keller_get16(data), keller_get16(data + 2));
    else if (frame[1] == KELLER_F67_READ_MEMORY || frame[1] == KELLER_F68_READ_PAGES)
        keller_append(text, " page %u", keller_get16(data));
    else if (length > KELLER_FRAME_OVERHEAD)
        keller_append(text, " number %u", data[0]);
}

static void describe_reply(const struct report_exchange *exchange, struct keller_text *text)
{
    const uint8_t *data = report_data(exchange);
    uint8_t function = exchange->request[1];
    if (report_exception(exchange) != REPORT_NO_EXCEPTION)
        keller_append(text, "exception %d%s", report_exception(exchange),
                      exchange->outcome == REPORT_GARBLED ? ", wrong CRC" : "");
    else if (data && function == KELLER_F73_READ_CHANNEL &&
             memcmp(data, REPORT_SIGNATURE, strlen(REPORT_SIGNATURE)) == 0)
        keller_append(text, "the simulator signs");
    else if (data &&
             (function == KELLER_F73_READ_CHANNEL || function == KELLER_F30_READ_COEFFICIENT))
        keller_append(text, "%.7g", (double)keller_get_float(data));
}

static void write_frame(const char *lead, const uint8_t *frame, size_t length, const char *comment,
                        FILE *output)
{
    int column = fprintf(output, "%s", lead);
    for (size_t i = 0; i < length; i++) {
        if (i > 0 && i % BYTES_A_LINE == 0) {
            fputc('\n', output);
            column = 0;
        }
        column += fprintf(output, "%*s%02X", column < FRAME_COLUMN ? FRAME_COLUMN - column : 1, "",
                          frame[i]);
    }
    if (comment[0] != '\0')
        fprintf(output, "%*s# %s", column < COMMENT_COLUMN ? COMMENT_COLUMN - column : 1, "",
                comment);
    fputc('\n', output);
}

static void write_exchange(const struct report_exchange *exchange, FILE *output)
{
    char lead[32];
    char comment[32];
    struct keller_text text = keller_text_in(comment, sizeof comment);
    describe_request(exchange->request, exchange->request_length, &text);
    write_frame("ask", exchange->request, exchange->request_length, comment, output);

    text = keller_text_in(comment, sizeof comment);
    describe_reply(exchange, &text);
    snprintf(lead, sizeof lead, "%-7s %4u.%u ms", report_outcome_names[exchange->outcome],
             (unsigned)(exchange->time_us / 1000), (unsigned)(exchange->time_us % 1000 / 100));
    write_frame(lead, exchange->reply, exchange->reply_length, comment, output);
}

void report_write(const struct report *report, FILE *output)
{
    struct keller_identity identity = report_identity(report);
    enum report_source source = report_source(report);
    char firmware[KELLER_FIRMWARE_TEXT];
    fprintf(output, REPORT_MAGIC " %d\n", REPORT_VERSION);
    if (source == REPORT_OF_SIMULATOR)
        fputs("# MADE FROM THE SIMULATOR. It says nothing about real devices.\n", output);
    fprintf(output, "# %s, firmware %s, serial number %lu\n\n", keller_family_of(&identity)->name,
            keller_firmware_text(&identity, firmware), (unsigned long)report_serial(report));
    fprintf(output, "source  %s\nprogram %s\nmade    %s\nbaud    %u\nthrough %s\nasleep  %s\n",
            report_source_names[source], report->program, report->made, report->baud,
            report->is_through_gateway ? "gateway" : "port", report->was_asleep ? "yes" : "no");
    for (size_t i = 0; i < report->untried_count; i++)
        fprintf(output, "untried %s\n", report->untried[i]);
    for (size_t i = 0; i < report->count; i++) {
        if (i == 0 || report->exchanges[i].request[1] != report->exchanges[i - 1].request[1])
            fputc('\n', output);
        write_exchange(&report->exchanges[i], output);
    }
    fprintf(output, "\nend %zu\n", report->count);
}
