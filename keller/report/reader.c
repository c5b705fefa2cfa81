/* Text to a report. Whatever it lets through is safe to look into without checking lengths. */
#include "keller/report/report.h"

#include "keller/bytes.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <strings.h>

enum {
    LARGEST_FILE = 4 << 20,
    LONGEST_TIME_MS = 600000,
    NO_BREAK_SPACE = 0xA0,
};

enum place {
    AT_START,
    BETWEEN_EXCHANGES,
    IN_REQUEST,
    IN_REPLY,
    AT_END,
};

struct reader {
    struct report *report;
    enum place place;
    unsigned line;       /* that an error is on */
    unsigned frame_line; /* where the open frame began */
    unsigned source_line;
    unsigned source;
    struct keller_error cause;
};

/* The next character of UTF-16, UTF-8 or a code page, as far as ASCII goes. 0 for one to drop. */
static char take_character(const uint8_t *bytes, size_t size, size_t *at)
{
    bool is_little = size >= 2 && (bytes[1] == 0 || keller_get16(bytes) == 0xFFFE);
    bool is_big = size >= 2 && (bytes[0] == 0 || keller_get16(bytes) == 0xFEFF);
    unsigned code = bytes[(*at)++];
    if ((is_little || is_big) && *at < size) {
        unsigned second = bytes[(*at)++];
        code = is_little ? second << 8 | code : code << 8 | second;
    } else if (code == 0xC2 && *at < size) {
        code = bytes[(*at)++];
    } else if (code == 0xEF && size - *at >= 2 && keller_get16(bytes + *at) == 0xBBBF) {
        *at += 2;
        code = 0xFEFF;
    }
    if (code == 0xFEFF || (code == 0x1A && *at == size))
        return '\0';
    if (code == '\t' || code == NO_BREAK_SPACE)
        return ' ';
    return (char)(code == '\n' || code == '\r' || (code >= ' ' && code <= '~') ? code : '?');
}

/* A string to free(), in which every line ends with LF. */
static char *plain_ascii_of(const uint8_t *bytes, size_t size)
{
    char *text = calloc(size + 1, 1);
    size_t length = 0;
    size_t returns = 0;
    for (size_t at = 0; text && at < size;) {
        char character = take_character(bytes, size, &at);
        if (character == '\n')
            length -= returns;
        returns = character == '\r' ? returns + 1 : 0;
        if (character != '\0')
            text[length++] = (char)(character == '\r' ? '\n' : character);
    }
    if (text)
        text[length] = '\0';
    return text;
}

/* Cuts the next word off; "" if there is none. */
static const char *take_word(char **rest)
{
    char *word = *rest + strspn(*rest, " ");
    *rest = word + strcspn(word, " ");
    if (**rest != '\0')
        *(*rest)++ = '\0';
    *rest += strspn(*rest, " ");
    return word;
}

static bool is_among(const char *word, const char *const *names, unsigned *index)
{
    for (*index = 0; names[*index]; ++*index)
        if (strcasecmp(word, names[*index]) == 0)
            return true;
    return false;
}

static bool read_number(struct reader *reader, const char *text, unsigned *number)
{
    size_t digits = strspn(text, "0123456789");
    *number = (unsigned)strtoul(text, NULL, 10);
    return (digits > 0 && digits <= 9 && text[digits] == '\0') ||
           keller_fail(&reader->cause, "'%.40s' is not a whole number", text);
}

static bool read_switch(struct reader *reader, const char *text, const char *off, const char *on,
                        bool *value)
{
    *value = strcasecmp(text, on) == 0;
    return *value || strcasecmp(text, off) == 0 ||
           keller_fail(&reader->cause, "'%.40s' is neither %s nor %s", text, off, on);
}

static bool read_version(struct reader *reader, char *line)
{
    unsigned version;
    char magic[sizeof REPORT_MAGIC + 1];
    const char *program = take_word(&line);
    snprintf(magic, sizeof magic, "%s %s", program, take_word(&line));
    if (strcasecmp(magic, REPORT_MAGIC) != 0)
        return keller_fail(&reader->cause, "this is no report: one begins with '" REPORT_MAGIC "'");
    if (!read_number(reader, line, &version))
        return false;
    reader->place = BETWEEN_EXCHANGES;
    if (version > REPORT_VERSION)
        return keller_fail(&reader->cause,
                           "this report has format %u, and this program reads up to %d; use a "
                           "newer keller-gateway",
                           version, REPORT_VERSION);
    return version > 0 || keller_fail(&reader->cause, "there is no format 0");
}

static struct report_exchange *open_exchange(const struct reader *reader)
{
    return &reader->report->exchanges[reader->report->count - 1];
}

static bool is_byte(const char *word)
{
    return isxdigit((unsigned char)word[0]) && isxdigit((unsigned char)word[1]) &&
           (word[2] == '\0' || word[2] == ' ');
}

static bool read_bytes(struct reader *reader, char *rest)
{
    struct report_exchange *exchange = open_exchange(reader);
    bool is_request = reader->place == IN_REQUEST;
    uint8_t *frame = is_request ? exchange->request : exchange->reply;
    size_t *length = is_request ? &exchange->request_length : &exchange->reply_length;
    for (const char *word; *(word = take_word(&rest)) != '\0';) {
        if (!is_byte(word))
            return keller_fail(&reader->cause, "'%.40s' is not a byte in hex", word);
        if (*length == (is_request ? sizeof exchange->request : sizeof exchange->reply))
            return keller_fail(&reader->cause, "the frame is too long");
        frame[(*length)++] = (uint8_t)strtoul(word, NULL, 16);
    }
    return true;
}

static size_t request_data_length(uint8_t function)
{
    switch (function) {
    case KELLER_F48_INITIALISE:
    case KELLER_F69_READ_SERIAL:
        return 0;
    case KELLER_F68_READ_PAGES:
        return 3;
    case KELLER_F3_READ_REGISTERS:
    case KELLER_F67_READ_MEMORY:
        return 4;
    case KELLER_F0_READ_CTD:
        return 5;
    default:
        return 1;
    }
}

static const char *flaw_of_request(const struct report_exchange *exchange)
{
    uint8_t function = exchange->request[1];
    if (!keller_is_sealed(report_dialect(function), exchange->request, exchange->request_length))
        return "the request is damaged: its CRC is wrong";
    return report_is_read(function) &&
                   exchange->request_length == request_data_length(function) + KELLER_FRAME_OVERHEAD
               ? NULL
               : "the request is not a read";
}

static const char *flaw_of_reply(const struct report_exchange *exchange)
{
    if ((exchange->outcome == REPORT_SILENCE) != (exchange->reply_length == 0))
        return "silence, and only silence, goes without bytes";
    if (exchange->outcome != REPORT_REPLY)
        return NULL;
    struct keller_request request = {.dialect = report_dialect(exchange->request[1]),
                                     .function = exchange->request[1]};
    memcpy(request.data, exchange->request + 2, exchange->request_length - KELLER_FRAME_OVERHEAD);
    if (!keller_is_sealed(request.dialect, exchange->reply, exchange->reply_length))
        return "the reply is damaged: its CRC is wrong";
    bool agrees = report_data(exchange) && exchange->reply[0] == exchange->request[0] &&
                  exchange->reply_length == keller_reply_length(&request);
    return agrees || report_exception(exchange) != REPORT_NO_EXCEPTION
               ? NULL
               : "the reply does not fit the request before it";
}

/* A frame may go on over several lines, so it is checked when something else begins. */
static bool close_frame(struct reader *reader)
{
    const char *flaw = NULL;
    if (reader->place == IN_REQUEST)
        flaw = flaw_of_request(open_exchange(reader));
    else if (reader->place == IN_REPLY)
        flaw = flaw_of_reply(open_exchange(reader));
    reader->place = BETWEEN_EXCHANGES;
    if (flaw)
        reader->line = reader->frame_line;
    reader->frame_line = reader->line;
    return !flaw || keller_fail(&reader->cause, "%s", flaw);
}

static bool read_outcome(struct reader *reader, enum report_outcome outcome, char *rest)
{
    const char *time = take_word(&rest);
    char *end;
    double ms = strtod(time, &end);
    if (!isdigit((unsigned char)time[0]) || *end != '\0' || ms > LONGEST_TIME_MS ||
        strcasecmp(take_word(&rest), "ms") != 0)
        return keller_fail(&reader->cause, "'%.40s' is not a time such as 2.5 ms", time);
    open_exchange(reader)->outcome = outcome;
    open_exchange(reader)->time_us = (uint32_t)(ms * 10 + 0.01) * 100;
    reader->place = IN_REPLY;
    return read_bytes(reader, rest);
}

static bool read_end(struct reader *reader, const char *rest)
{
    const struct report *report = reader->report;
    unsigned count;
    reader->place = AT_END;
    if (!read_number(reader, rest, &count))
        return false;
    if (count != report->count)
        return keller_fail(&reader->cause, "the report had %u exchanges, but has %zu now", count,
                           report->count);
    if (!report_data(report_find_any(report, KELLER_F48_INITIALISE)))
        return keller_fail(&reader->cause, "the report has no reply to F48");
    if (reader->source_line == 0 || report->baud == 0)
        return keller_fail(&reader->cause, "the report does not say its %s",
                           report->baud == 0 ? "baud" : "source");
    if (reader->source == report_source(report))
        return true;
    reader->line = reader->source_line;
    return keller_fail(&reader->cause, "the frames show that the source is '%s'",
                       report_source_names[report_source(report)]);
}

static bool read_fact(struct reader *reader, const char *key, const char *value)
{
    struct report *report = reader->report;
    if (strcasecmp(key, "source") == 0) {
        reader->source_line = reader->line;
        return is_among(value, report_source_names, &reader->source) ||
               keller_fail(&reader->cause, "'%.40s' is not a source", value);
    }
    if (strcasecmp(key, "baud") == 0)
        return read_number(reader, value, &report->baud);
    if (strcasecmp(key, "through") == 0)
        return read_switch(reader, value, "port", "gateway", &report->is_through_gateway);
    if (strcasecmp(key, "asleep") == 0)
        return read_switch(reader, value, "no", "yes", &report->was_asleep);
    if (strcasecmp(key, "program") == 0)
        snprintf(report->program, sizeof report->program, "%s", value);
    else if (strcasecmp(key, "made") == 0)
        snprintf(report->made, sizeof report->made, "%s", value);
    else if (strcasecmp(key, "untried") == 0)
        report_add_untried(report, "%s", value);
    else
        return keller_fail(&reader->cause, "no line begins with '%.40s'; a remark begins with #",
                           key);
    return true;
}

/* `line` is trimmed and not empty. */
static bool read_line(struct reader *reader, char *line)
{
    if (reader->place == AT_START)
        return read_version(reader, line);
    if (reader->place == AT_END)
        return keller_fail(&reader->cause, "there is more after the report's end");
    if (reader->place != BETWEEN_EXCHANGES && is_byte(line))
        return read_bytes(reader, line);

    bool follows_request = reader->place == IN_REQUEST;
    const char *key = take_word(&line);
    unsigned outcome;
    if (!close_frame(reader))
        return false;
    if (is_among(key, report_outcome_names, &outcome) != follows_request)
        return keller_fail(&reader->cause, "%s",
                           follows_request ? "reply, garbled or silence must follow an ask"
                                           : "the ask for this line is missing");
    if (follows_request)
        return read_outcome(reader, outcome, line);
    if (strcasecmp(key, "end") == 0)
        return read_end(reader, line);
    if (strcasecmp(key, "ask") != 0)
        return read_fact(reader, key, line);
    reader->place = IN_REQUEST;
    return report_add(reader->report) ? read_bytes(reader, line)
                                      : keller_fail(&reader->cause, "there are too many exchanges");
}

static bool read_lines(struct reader *reader, char *text)
{
    do {
        char *line = strsep(&text, "\n");
        reader->line++;
        line += strspn(line, " ");
        size_t length = strcspn(line, "#");
        while (length > 0 && line[length - 1] == ' ')
            length--;
        line[length] = '\0';
        if (length > 0 && !read_line(reader, line))
            return false;
    } while (text && *text != '\0');
    return reader->place == AT_END ||
           keller_fail(&reader->cause, "%s",
                       reader->place == AT_START ? "the file is empty"
                                                 : "the report is cut short: it has no end line");
}

bool report_parse(struct report *report, const uint8_t *bytes, size_t size,
                  struct keller_error *error)
{
    struct reader reader = {.report = report, .cause = {"out of memory"}};
    char *text = plain_ascii_of(bytes, size);
    bool is_read = text && read_lines(&reader, text);
    free(text);
    if (!is_read)
        report_clear(report);
    return is_read || keller_fail(error, "line %u: %s", reader.line, reader.cause.text);
}

bool report_load(struct report *report, const char *path, struct keller_error *error)
{
    struct keller_error cause;
    uint8_t *bytes = malloc(LARGEST_FILE);
    FILE *file = bytes ? fopen(path, "rbe") : NULL;
    size_t size = file ? fread(bytes, 1, LARGEST_FILE, file) : 0;
    bool is_loaded;
    if (!file || ferror(file))
        is_loaded = keller_fail(error, "cannot read %s: %s", path, strerror(errno));
    else if (size == LARGEST_FILE)
        is_loaded = keller_fail(error, "%s is too large to be a report", path);
    else
        is_loaded = report_parse(report, bytes, size, &cause) ||
                    keller_fail(error, "%s, %s", path, cause.text);
    if (file)
        fclose(file);
    free(bytes);
    return is_loaded;
}
