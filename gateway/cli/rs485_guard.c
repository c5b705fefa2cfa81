#include "gateway/cli/rs485_guard.h"

#include "gateway/thread.h"
#include "keller/bytes.h"

#include <fcntl.h>
#include <linux/serial.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum {
    STACK_SIZE = 128 * 1024
};

struct guard {
    int fd;
    enum keller_direction direction;
    bool restores_rs485;
    struct serial_rs485 before;
    sigset_t endings;
};

static void leave_port(const struct guard *guard)
{
    /* In the middle of a request the RS485 driver is on, and would jam the bus from now on. */
    const int rts = TIOCM_RTS;
    if (guard->direction == KELLER_DIRECTION_RTS)
        ioctl(guard->fd, TIOCMBIC, &rts);
    if (guard->direction == KELLER_DIRECTION_RTS_INVERTED)
        ioctl(guard->fd, TIOCMBIS, &rts);
    if (guard->restores_rs485)
        ioctl(guard->fd, TIOCSRS485, &guard->before);
    ioctl(guard->fd, TIOCNXCL);
}

static void *leave_at_signal(void *context)
{
    struct guard *guard = context;
    int ending = SIGTERM;
    sigwait(&guard->endings, &ending);
    leave_port(guard);
    signal(ending, SIG_DFL);
    pthread_sigmask(SIG_UNBLOCK, &guard->endings, NULL);
    raise(ending);
    /* A container's first process survives that. */
    _exit(128 + ending);
}

/* Halts the command, so that it sends no more. SIGPIPE would never reach another thread. */
static void pass_on_and_halt(int ending)
{
    kill(getpid(), ending);
    for (;;)
        pause();
}

static void find_endings(sigset_t *endings)
{
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGPIPE};
    sigemptyset(endings);
    for (size_t i = 0; i < KELLER_COUNT(signals); i++) {
        struct sigaction action;
        if (sigaction(signals[i], NULL, &action) == 0 && action.sa_handler == SIG_DFL)
            sigaddset(endings, signals[i]);
    }
}

static void catch_endings(const sigset_t *endings)
{
    const struct sigaction action = {.sa_handler = pass_on_and_halt, .sa_mask = *endings};
    for (int each = 1; each < NSIG; each++)
        if (sigismember(endings, each) == 1)
            sigaction(each, &action, NULL);
}

/* Not a port that another master has, nor a pty, on which the line leaves nothing behind. */
static bool needs_guard(const struct guard *guard)
{
    int is_exclusive = 0;
    int modem_lines = 0;
    /* musl declares the request as an int, which this one's top bit does not fit. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wsign-conversion"
    bool is_free = ioctl(guard->fd, TIOCGEXCL, &is_exclusive) == 0 && !is_exclusive;
#pragma GCC diagnostic pop
    return is_free && (guard->direction != KELLER_DIRECTION_AUTO ||
                       ioctl(guard->fd, TIOCMGET, &modem_lines) == 0);
}

void guard_rs485_mode(const struct keller_line_settings *settings)
{
    if (keller_is_tcp_port(settings->port))
        return;
    struct guard *guard = calloc(1, sizeof *guard);
    if (!guard)
        return;
    find_endings(&guard->endings);
    guard->direction = settings->direction;
    guard->fd = open(settings->port, O_RDWR | O_NOCTTY | O_NONBLOCK | O_CLOEXEC);
    guard->restores_rs485 = guard->direction != KELLER_DIRECTION_AUTO &&
                            ioctl(guard->fd, TIOCGRS485, &guard->before) == 0;
    pthread_t thread;
    if (guard->fd >= 0 && needs_guard(guard) &&
        thread_start(&thread, STACK_SIZE, leave_at_signal, guard)) {
        catch_endings(&guard->endings);
        pthread_detach(thread);
        return;
    }
    if (guard->fd >= 0)
        close(guard->fd);
    free(guard);
}
