#include "gateway/host/bus_thread.h"

#include "gateway/thread.h"

#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <unistd.h>

/* The deepest call holds a few frames and one log line; the default would reserve 8 MB. */
#define STACK_SIZE ((size_t)1024 * 1024)

static int64_t now(void *context)
{
    (void)context;
    return keller_now();
}

static struct keller_line *open_line(void *context, const struct keller_line_settings *settings,
                                     struct keller_error *error)
{
    const struct bus_thread *thread = context;
    return keller_line_open(settings, thread->stop_fd, error);
}

static void idle(void *context, const struct keller_line *line, int64_t until)
{
    const struct bus_thread *thread = context;
    struct pollfd watched[] = {{.fd = thread->wake_fd, .events = POLLIN},
                               {.fd = thread->stop_fd, .events = POLLIN},
                               {.fd = line ? keller_line_fd(line) : -1, .events = POLLIN}};
    keller_poll_until(watched, 3, until);
    eventfd_t ignored;
    if (watched[0].revents)
        eventfd_read(thread->wake_fd, &ignored);
}

static void wake(void *context)
{
    const struct bus_thread *thread = context;
    eventfd_write(thread->wake_fd, 1);
}

static void deliver(void *context, struct job *jobs)
{
    const struct bus_thread *thread = context;
    mailbox_post(thread->mailbox, jobs);
}

static void *run(void *context)
{
    struct bus_thread *thread = context;
    keller_ask_for_punctuality();
    prctl(PR_SET_NAME, "bus");
    while (!thread->must_stop && bus_turn(thread->bus))
        continue;
    bus_end(thread->bus);
    eventfd_write(thread->stopped_fd, 1);
    return NULL;
}

struct bus_thread *bus_thread_start(const struct config *config, size_t index,
                                    struct mailbox *mailbox, struct log *log)
{
    struct bus_thread *thread = calloc(1, sizeof *thread);
    if (!thread)
        return NULL;
    thread->mailbox = mailbox;
    thread->wake_fd = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    thread->stop_fd = eventfd(0, EFD_CLOEXEC);
    thread->stopped_fd = eventfd(0, EFD_CLOEXEC);
    thread->bus = bus_new(&(struct bus_host){now, open_line, idle, wake, deliver, thread}, log);
    if (thread->wake_fd >= 0 && thread->stop_fd >= 0 && thread->stopped_fd >= 0 && thread->bus &&
        bus_configure(thread->bus, config, index) &&
        thread_start(&thread->thread, STACK_SIZE, run, thread))
        return thread;
    bus_thread_free(thread);
    return NULL;
}

void bus_thread_stop(struct bus_thread *thread, bool at_once)
{
    if (!bus_close(thread->bus) && !at_once)
        return;
    thread->must_stop = true;
    eventfd_write(thread->stop_fd, 1);
}

bool bus_thread_await(struct bus_thread *thread, int64_t deadline)
{
    struct pollfd stopped = {.fd = thread->stopped_fd, .events = POLLIN};
    return keller_poll_until(&stopped, 1, deadline) == 1 && pthread_join(thread->thread, NULL) == 0;
}

void bus_thread_free(struct bus_thread *thread)
{
    const int fds[] = {thread->wake_fd, thread->stop_fd, thread->stopped_fd};
    for (size_t i = 0; i < sizeof fds / sizeof fds[0]; i++)
        if (fds[i] >= 0)
            close(fds[i]);
    if (thread->bus)
        bus_free(thread->bus);
    free(thread);
}
