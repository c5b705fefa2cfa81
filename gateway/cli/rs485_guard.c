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
    struct serial_rs485 before;
    sigset_t endings;
};

static void *restore_at_signal(void *context)
{
    struct guard *guard = context;
    int ending = SIGTERM;
    sigwait(&guard->endings, &ending);
    ioctl(guard->fd, TIOCSRS485, &guard->before);
    pthread_sigmask(SIG_UNBLOCK, &guard->endings, NULL);
    raise(ending);
    return NULL;
}

static void find_endings(sigset_t *endings)
{
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP};
    sigemptyset(endings);
    for (size_t i = 0; i < KELLER_COUNT(signals); i++) {
        struct sigaction action;
        if (sigaction(signals[i], NULL, &action) == 0 && action.sa_handler == SIG_DFL)
            sigaddset(endings, signals[i]);
    }
}

void guard_rs485_mode(const struct keller_line_settings *settings)
{
    if (settings->direction == KELLER_DIRECTION_AUTO || keller_is_tcp_port(settings->port))
        return;
    struct guard *guard = calloc(1, sizeof *guard);
    if (!guard)
        return;
    find_endings(&guard->endings);
    guard->fd = open(settings->port, O_RDWR | O_NOCTTY | O_NONBLOCK | O_CLOEXEC);
    pthread_t thread;
    if (guard->fd >= 0 && ioctl(guard->fd, TIOCGRS485, &guard->before) == 0 &&
        thread_start(&thread, STACK_SIZE, restore_at_signal, guard)) {
        pthread_sigmask(SIG_BLOCK, &guard->endings, NULL);
        pthread_detach(thread);
        return;
    }
    if (guard->fd >= 0)
        close(guard->fd);
    free(guard);
}
