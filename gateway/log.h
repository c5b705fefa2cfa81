/*
 * The log on stderr. Any thread may add to it, and none waits for its reader: a thread of the log's
 * own does the writing. Lines that find its buffer full are dropped, and counted in their place.
 */
#ifndef GATEWAY_LOG_H
#define GATEWAY_LOG_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

enum log_level {
    LEVEL_ERROR,
    LEVEL_WARNING,
    LEVEL_INFO,
    LEVEL_DEBUG,
};

struct log {
    atomic_int level;
    void (*sink)(void *context, enum log_level level, const char *message);
    void *context;
};

/* Reads the environment, so comes before any other thread. False if resources have run out. */
bool log_init(struct log *log, enum log_level level);

/*
 * Waits until every line is written, but not beyond `deadline`, nor for a reader that has taken
 * nothing for 200 ms. Only for a log from log_init().
 */
void log_flush(struct log *log, int64_t deadline);

/* log_flush(), and then frees the log, which no other thread may be using. */
void log_close(struct log *log, int64_t deadline);

/*
 * A log that has no thread and nothing to close. Each message goes to `sink` within log_line(),
 * without time, level or newline.
 */
void log_init_with_sink(struct log *log, enum log_level level,
                        void (*sink)(void *context, enum log_level level, const char *message),
                        void *context);

static inline bool log_wants(struct log *log, enum log_level level)
{
    return (int)level <= atomic_load_explicit(&log->level, memory_order_relaxed);
}

/* One line. Control characters in it become '?', so that no text can forge another. */
void log_line(struct log *log, enum log_level level, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

#endif
