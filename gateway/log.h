/* The log on stderr. Any thread may write to it, and a stuck reader holds up none of them. */
#ifndef GATEWAY_LOG_H
#define GATEWAY_LOG_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>

enum log_level {
    LEVEL_ERROR,
    LEVEL_WARNING,
    LEVEL_INFO,
    LEVEL_DEBUG,
};

struct log {
    atomic_int level;
    bool to_journal; /* which adds the time itself, and takes the level as a prefix */
    pthread_mutex_t lock;
    unsigned long dropped_lines;
};

void log_init(struct log *log, enum log_level level);

static inline bool log_wants(struct log *log, enum log_level level)
{
    return (int)level <= atomic_load_explicit(&log->level, memory_order_relaxed);
}

/* One line. Control characters in it become '?', so that no text can forge another. */
void log_line(struct log *log, enum log_level level, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

#endif
