#include "gateway/log.h"

#include "keller/text.h"

#include <limits.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

static bool stderr_is_journal(void)
{
    const char *stream = getenv("JOURNAL_STREAM"); // NOLINT(concurrency-mt-unsafe): no threads yet
    struct stat node;
    if (!stream || fstat(STDERR_FILENO, &node) != 0)
        return false;
    char *end;
    return strtoull(stream, &end, 10) == node.st_dev && *end == ':' &&
           strtoull(end + 1, NULL, 10) == node.st_ino;
}

void log_init(struct log *log, enum log_level level)
{
    *log = (struct log){
        .level = (int)level, .to_journal = stderr_is_journal(), .lock = PTHREAD_MUTEX_INITIALIZER};
    tzset();
}

static void append_prefix(const struct log *log, enum log_level level, struct keller_text *line)
{
    static const struct {
        const char *word;
        int syslog_priority;
    } levels[] = {{"error", 3}, {"warning", 4}, {"info", 6}, {"debug", 7}};
    if (log->to_journal) {
        keller_append(line, "<%d>", levels[level].syslog_priority);
        return;
    }
    struct timespec now;
    struct tm parts;
    char time[32] = "";
    clock_gettime(CLOCK_REALTIME, &now);
    if (localtime_r(&now.tv_sec, &parts))
        strftime(time, sizeof time, "%F %T", &parts);
    keller_append(line, "%s.%03ld %s: ", time, now.tv_nsec / 1000000, levels[level].word);
}

/* A pipe that is writable takes PIPE_BUF bytes without blocking. */
static bool write_if_possible(const struct keller_text *line)
{
    struct pollfd output = {.fd = STDERR_FILENO, .events = POLLOUT};
    return poll(&output, 1, 0) == 1 && write(STDERR_FILENO, line->chars, line->length) > 0;
}

void log_line(struct log *log, enum log_level level, const char *format, ...)
{
    if (!log_wants(log, level))
        return;
    char message[PIPE_BUF / 2];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    for (char *each = message; *each != '\0'; each++)
        if ((unsigned char)*each < ' ' || *each == 0x7F)
            *each = '?';

    char buffer[PIPE_BUF];
    struct keller_text line = keller_text_in(buffer, sizeof buffer);
    pthread_mutex_lock(&log->lock);
    if (log->dropped_lines > 0) {
        append_prefix(log, LEVEL_WARNING, &line);
        keller_append(&line, "%lu log lines were dropped: their reader fell behind\n",
                      log->dropped_lines);
    }
    append_prefix(log, level, &line);
    keller_append(&line, "%s\n", message);
    log->dropped_lines = write_if_possible(&line) ? 0 : log->dropped_lines + 1;
    pthread_mutex_unlock(&log->lock);
}
