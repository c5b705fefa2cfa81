/* The host of a bus in the daemon: a thread, the system's clock, and a real port. */
#ifndef GATEWAY_HOST_BUS_THREAD_H
#define GATEWAY_HOST_BUS_THREAD_H

#include "gateway/bus/bus.h"
#include "gateway/host/mailbox.h"

#include <stdatomic.h>

struct bus_thread {
    struct bus *bus;
    struct bus_thread *next; /* for the caller's use */

    struct mailbox *mailbox;
    pthread_t thread;
    int wake_fd;
    int stop_fd;
    int stopped_fd;
    atomic_bool must_stop;
};

/* For bus `index` of `config`. NULL if resources have run out. */
struct bus_thread *bus_thread_start(const struct config *config, size_t index,
                                    struct mailbox *mailbox, struct log *log);

/* Tells it to end. Unless `at_once`, a change to a device that is under way is seen through. */
void bus_thread_stop(struct bus_thread *thread, bool at_once);

/* Whether it has ended by `deadline`, having posted every job. Else it must not be freed. */
bool bus_thread_await(struct bus_thread *thread, int64_t deadline);

/* With its bus; after bus_thread_await() and the delivery of its jobs. */
void bus_thread_free(struct bus_thread *thread);

#endif
