#include "gateway/log.h"

#include "gateway/thread.h"
#include "keller/clock.h"
#include "keller/text.h"

#include <errno.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define FLUSH_PATIENCE (200 * KELLER_MS)
#define RETRY_PAUSE (500 * KELLER_MS)

enum {
    /* Two lines from each of 4096 devices, even if the writer gets no turn meanwhile. */
    RING_SIZE = 1024 * 1024,
    /* What stays in memory of an empty ring; a multiple of every page size. */
    RESIDENT_SIZE = 64 * 1024,
    STACK_SIZE = 128 * 1024,
    MESSAGE_SIZE = PIPE_BUF / 2,
};

struct writer {
    bool to_journal; /* which adds the time itself, and takes the level as a prefix */
    pthread_t thread;
    pthread_mutex_t lock; /* over the fields below; never held while writing */
    pthread_cond_t has_work;
    pthread_cond_t has_written;
    char *ring;
    size_t first;
    size_t length;   /* includes what is being written */
    bool has_spread; /* beyond RESIDENT_SIZE */
    unsigned long dropped_lines;
    bool must_end;
};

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

static void append_prefix(const struct writer *writer, enum log_level level,
                          struct keller_text *line)
{
    static const struct {
        const char *word;
        int syslog_priority;
    } levels[] = {{"error", 3}, {"warning", 4}, {"info", 6}, {"debug", 7}};
    if (writer->to_journal) {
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

/* False if the line does not fit. */
static bool put_line(struct writer *writer, enum log_level level, const char *message)
{
    char buffer[PIPE_BUF];
    struct keller_text line = keller_text_in(buffer, sizeof buffer);
    append_prefix(writer, level, &line);
    keller_append(&line, "%s\n", message);
    if (line.length > RING_SIZE - writer->length)
        return false;
    for (size_t i = 0; i < line.length; i++)
        writer->ring[(writer->first + writer->length++) % RING_SIZE] = buffer[i];
    writer->has_spread |= writer->first + writer->length > RESIDENT_SIZE;
    return true;
}

static void put_drop_count(struct writer *writer)
{
    char message[80];
    snprintf(message, sizeof message, "%lu log lines were dropped: their reader fell behind",
             writer->dropped_lines);
    if (put_line(writer, LEVEL_WARNING, message))
        writer->dropped_lines = 0;
}

static void enqueue(void *context, enum log_level level, const char *message)
{
    struct writer *writer = context;
    pthread_mutex_lock(&writer->lock);
    /* No line may overtake the count of those that were dropped before it. */
    if (writer->dropped_lines > 0 || !put_line(writer, level, message))
        writer->dropped_lines++;
    pthread_mutex_unlock(&writer->lock);
    pthread_cond_signal(&writer->has_work);
}

/* Whole lines of at most PIPE_BUF bytes, which a pipe does not mix with another process's. */
static size_t copy_oldest_lines(const struct writer *writer, char lines[PIPE_BUF])
{
    size_t whole = 0;
    for (size_t i = 0; i < writer->length && i < PIPE_BUF; i++) {
        lines[i] = writer->ring[(writer->first + i) % RING_SIZE];
        if (lines[i] == '\n')
            whole = i + 1;
    }
    return whole;
}

static void discard_oldest(struct writer *writer, size_t length)
{
    writer->length -= length;
    writer->first = writer->length > 0 ? (writer->first + length) % RING_SIZE : 0;
    if (writer->length == 0 && writer->has_spread) {
        madvise(writer->ring + RESIDENT_SIZE, RING_SIZE - RESIDENT_SIZE, MADV_DONTNEED);
        writer->has_spread = false;
    }
}

/* May block for good. A failure, as of a full disk, is waited out like a reader that stalls. */
static size_t write_some(const char *bytes, size_t length)
{
    ssize_t written = write(STDERR_FILENO, bytes, length);
    if (written > 0)
        return (size_t)written;
    struct pollfd output = {.fd = errno == EAGAIN ? STDERR_FILENO : -1, .events = POLLOUT};
    keller_poll_until(&output, 1, keller_now() + RETRY_PAUSE);
    return 0;
}

static void *write_until_ended(void *context)
{
    struct writer *writer = context;
    char lines[PIPE_BUF];
    pthread_mutex_lock(&writer->lock);
    while (!writer->must_end) {
        if (writer->length == 0) {
            pthread_cond_wait(&writer->has_work, &writer->lock);
            continue;
        }
        size_t length = copy_oldest_lines(writer, lines);
        pthread_mutex_unlock(&writer->lock);
        size_t written = write_some(lines, length);
        pthread_mutex_lock(&writer->lock);
        if (written == 0)
            continue;
        discard_oldest(writer, written);
        if (writer->dropped_lines > 0)
            put_drop_count(writer);
        pthread_cond_signal(&writer->has_written);
    }
    pthread_mutex_unlock(&writer->lock);
    return NULL;
}

static void free_writer(struct writer *writer)
{
    if (writer->ring != MAP_FAILED)
        munmap(writer->ring, RING_SIZE);
    pthread_cond_destroy(&writer->has_written);
    pthread_cond_destroy(&writer->has_work);
    pthread_mutex_destroy(&writer->lock);
    free(writer);
}

bool log_init(struct log *log, enum log_level level)
{
    struct writer *writer = malloc(sizeof *writer);
    if (!writer)
        return false;
    tzset();
    *writer = (struct writer){
        .to_journal = stderr_is_journal(),
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .has_work = PTHREAD_COND_INITIALIZER,
        .ring = mmap(NULL, RING_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)};
    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&writer->has_written, &monotonic);
    pthread_condattr_destroy(&monotonic);
    if (writer->ring == MAP_FAILED ||
        !thread_start(&writer->thread, STACK_SIZE, write_until_ended, writer)) {
        free_writer(writer);
        return false;
    }
    pthread_setname_np(writer->thread, "log");
    log_init_with_sink(log, level, enqueue, writer);
    return true;
}

/* False if nothing is written in time. */
static bool await_progress(struct writer *writer, int64_t deadline)
{
    int64_t patience = keller_min(FLUSH_PATIENCE, deadline - keller_now());
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    int64_t nanoseconds = now.tv_nsec + patience;
    const struct timespec until = {now.tv_sec + (time_t)(nanoseconds / KELLER_SECOND),
                                   (long)(nanoseconds % KELLER_SECOND)};
    return patience > 0 && pthread_cond_timedwait(&writer->has_written, &writer->lock, &until) == 0;
}

void log_flush(struct log *log, int64_t deadline)
{
    struct writer *writer = log->context;
    pthread_mutex_lock(&writer->lock);
    for (bool goes_on = true; goes_on && writer->length > 0;)
        goes_on = await_progress(writer, deadline);
    pthread_mutex_unlock(&writer->lock);
}

void log_close(struct log *log, int64_t deadline)
{
    struct writer *writer = log->context;
    log_flush(log, deadline);
    pthread_mutex_lock(&writer->lock);
    bool is_stuck = writer->length > 0;
    writer->must_end = !is_stuck;
    pthread_mutex_unlock(&writer->lock);
    if (is_stuck) {
        /* It keeps its memory until the process ends. */
        pthread_detach(writer->thread);
        return;
    }
    pthread_cond_signal(&writer->has_work);
    pthread_join(writer->thread, NULL);
    free_writer(writer);
}

void log_init_with_sink(struct log *log, enum log_level level,
                        void (*sink)(void *context, enum log_level level, const char *message),
                        void *context)
{
    *log = (struct log){.level = (int)level, .sink = sink, .context = context};
}

void log_line(struct log *log, enum log_level level, const char *format, ...)
{
    if (!log_wants(log, level))
        return;
    char message[MESSAGE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    for (char *each = message; *each != '\0'; each++)
        if ((unsigned char)*each < ' ' || *each == 0x7F)
            *each = '?';
    log->sink(log->context, level, message);
}
