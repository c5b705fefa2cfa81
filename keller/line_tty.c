/* Opens, locks and closes a tty of any kind, under any name. */
#include "keller/line_private.h"

#include "keller/clock.h"
#include "keller/frame.h"

#include <errno.h>
#include <fcntl.h>
#include <libserialport.h>
#include <limits.h>
#include <linux/major.h>
#include <linux/vt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define OPEN_FLAGS (O_RDWR | O_NOCTTY | O_NONBLOCK | O_CLOEXEC)
#define LONGEST_CLAIM KELLER_SECOND
#define LONGEST_QUEUEING (500 * KELLER_MS)
#define PTMX_MINOR 2

bool keller_is_pty(dev_t device)
{
    return major(device) >= UNIX98_PTY_SLAVE_MAJOR &&
           major(device) < UNIX98_PTY_SLAVE_MAJOR + UNIX98_PTY_MAJOR_COUNT;
}

/* /dev/tty, /dev/console, /dev/ptmx and the screens. Our mode would lock their user out. */
static bool is_terminal_only(dev_t device)
{
    return (major(device) == TTYAUX_MAJOR && minor(device) <= PTMX_MINOR) ||
           (major(device) == TTY_MAJOR && minor(device) <= MAX_NR_CONSOLES);
}

static bool lock_node(struct keller_line *line)
{
    return flock(line->fd, LOCK_EX | LOCK_NB) == 0 || keller_line_refuse_second_master(line);
}

/* A lock covers only one node, and open() lets root into an exclusive tty: so ask the tty. */
static bool require_not_exclusive(struct keller_line *line)
{
    int is_exclusive = 0;
    /* musl declares the request as an int, which this one's top bit does not fit. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wsign-conversion"
    ioctl(line->fd, TIOCGEXCL, &is_exclusive);
#pragma GCC diagnostic pop
    return !is_exclusive || keller_line_refuse_second_master(line);
}

/* libserialport knows a port by its name in /sys, and needs modem lines. Others stay as opened. */
static bool hand_to_libserialport(struct keller_line *line)
{
    char path[PATH_MAX];
    struct sp_port *port = NULL;
    if (!realpath(line->settings.port, path) || sp_get_port_by_name(path, &port) != SP_OK)
        return true;
    /* Later versions lock the node themselves. */
    flock(line->fd, LOCK_UN);
    if (sp_open(port, SP_MODE_READ_WRITE) == SP_OK) {
        close(line->fd);
        line->serial = port;
        sp_get_port_handle(port, &line->fd);
        fcntl(line->fd, F_SETFD, FD_CLOEXEC);
    } else {
        sp_free_port(port);
    }
    return lock_node(line);
}

/*
 * Asking whether a tty is exclusive and making it so are two steps, so gateways take turns at them.
 * Any user can hold such a name, and must not keep the port shut by that: the wait is bounded.
 */
static int await_turn_to_claim(const struct keller_line *line)
{
    char name[32];
    snprintf(name, sizeof name, "tty-%u-%u", major(line->node.st_rdev), minor(line->node.st_rdev));
    int64_t deadline = keller_now() + LONGEST_CLAIM;
    for (;;) {
        int fd = keller_line_hold_name(name);
        if (fd >= 0 || errno != EADDRINUSE || keller_now() >= deadline ||
            keller_line_wait(line, -1, 0, keller_now() + 5 * KELLER_MS) == KELLER_CANCELLED)
            return fd;
    }
}

static bool claim_serial_port(struct keller_line *line)
{
    int turn_fd = await_turn_to_claim(line);
    bool is_claimed = require_not_exclusive(line) && hand_to_libserialport(line);
    line->is_exclusive = is_claimed && ioctl(line->fd, TIOCEXCL) == 0;
    if (turn_fd >= 0)
        close(turn_fd);
    return is_claimed;
}

bool keller_line_open_tty(struct keller_line *line)
{
    line->fd = open(line->settings.port, OPEN_FLAGS);
    if (line->fd < 0 || fstat(line->fd, &line->node) != 0)
        return keller_line_explain_open_failure(line, errno);
    /* isatty() would turn down a tty that was left with another line discipline. */
    int discipline;
    struct termios mode;
    if (!S_ISCHR(line->node.st_mode) || is_terminal_only(line->node.st_rdev) ||
        ioctl(line->fd, TIOCGETD, &discipline) != 0 ||
        (tcgetattr(line->fd, &mode) != 0 && errno == EIO))
        return keller_fail(&line->failure, "%s is not a serial port; see `keller-gateway ports`",
                           line->settings.port);

    /* A pty has only one node, and would stay exclusive after us. */
    line->is_pty = keller_is_pty(line->node.st_rdev);
    line->is_console = !line->is_pty && keller_is_kernel_console(line->node.st_rdev);
    /* Claim it before anything changes the mode under a program that is using it. */
    return (line->is_pty || keller_line_require_no_login(line, line->node.st_rdev)) &&
           lock_node(line) && (line->is_pty || claim_serial_port(line)) &&
           keller_line_set_mode(line);
}

/* It would last for as long as anybody else has the port open, and shut us out as well. */
static void end_exclusive_use(const struct keller_line *line)
{
    if (ioctl(line->fd, TIOCNXCL) == 0)
        return;
    /* A hung-up descriptor can do nothing, but root may open another. */
    struct stat node;
    if (stat(line->settings.port, &node) != 0 || node.st_rdev != line->node.st_rdev)
        return;
    int fd = open(line->settings.port, OPEN_FLAGS);
    if (fd >= 0) {
        ioctl(fd, TIOCNXCL);
        close(fd);
    }
}

void keller_line_close_tty(struct keller_line *line)
{
    if (line->is_exclusive)
        /* Closing waits up to 30 s for output that a stuck adapter never sends. */
        tcflush(line->fd, TCOFLUSH);
    keller_line_restore_rs485(line);
    if (line->is_exclusive)
        end_exclusive_use(line);
    if (line->serial) {
        sp_close(line->serial);
        sp_free_port(line->serial);
    } else if (line->fd >= 0) {
        close(line->fd);
    }
    line->serial = NULL;
    line->fd = -1;
    line->is_exclusive = false;
}

enum keller_status keller_line_write_tty(struct keller_line *line, const uint8_t *frame,
                                         size_t length)
{
    ssize_t written = write(line->fd, frame, length);
    if (written == (ssize_t)length)
        return KELLER_OK;
    return written >= 0 || errno == EAGAIN ? keller_line_lose(line, "it takes no more bytes")
                                           : keller_line_lose_tty(line, errno);
}

/* Call it with the port closed, or our own claim would answer for an adapter that has gone. */
static bool is_still_there(const struct keller_line *line)
{
    struct stat node;
    if (stat(line->settings.port, &node) != 0 || node.st_ino != line->node.st_ino)
        return false;
    int fd = open(line->settings.port, OPEN_FLAGS);
    if (fd < 0)
        return errno == EBUSY || errno == EACCES;
    close(fd);
    return true;
}

enum keller_status keller_line_lose_tty(struct keller_line *line, int cause)
{
    if (cause != 0 && cause != EIO)
        return keller_line_lose(line, strerror(cause));
    /* To an open descriptor, unplugging and a hang-up look the same. */
    keller_line_close_tty(line);
    if (line->is_pty || !is_still_there(line))
        return keller_line_lose(line, "the adapter has gone");
    return keller_line_lose(line, "another program has hung it up, as a login prompt (getty) "
                                  "does; " KELLER_CONSOLE_ADVICE);
}

/* A getty may set the same mode as ours and just take the replies; but it claims the node. */
static bool is_taken_from_group(const struct keller_line *line)
{
    struct stat node;
    return fstat(line->fd, &node) == 0 && node.st_gid != line->node.st_gid &&
           !(node.st_mode & S_IRGRP);
}

/* Suspended output shows in no flag, only in requests that stay in the kernel. */
static bool holds_requests_back(const struct keller_line *line)
{
    int64_t began_at = keller_now();
    int queued = 0;
    while (ioctl(line->fd, TIOCOUTQ, &queued) == 0 && queued > 0) {
        int64_t allowed = keller_wire_time(&line->settings, KELLER_MAX_REQUEST_FRAME);
        if (keller_now() - began_at > allowed + LONGEST_QUEUEING)
            return true;
        if (keller_line_wait(line, -1, 0, keller_now() + KELLER_MS) == KELLER_CANCELLED)
            break;
    }
    return false;
}

enum keller_status keller_line_keep_mode(struct keller_line *line, struct keller_error *notice)
{
    notice->text[0] = '\0';
    if (line->is_down)
        return KELLER_LINE_DOWN;
    keller_line_notice_telnet(line, notice);
    if (line->is_tcp || line->carrier.send)
        return KELLER_OK;
    if (is_taken_from_group(line))
        return keller_line_lose(line, "another program has taken it from its group, as a login "
                                      "prompt (getty) does; " KELLER_CONSOLE_ADVICE);
    /* Terminal programs clear this as they leave. */
    if (line->is_exclusive)
        ioctl(line->fd, TIOCEXCL);

    const char *change = keller_line_mode_change(line);
    if (change) {
        line->is_down = !(line->is_pty || keller_line_require_no_login(line, line->node.st_rdev)) ||
                        !keller_line_set_mode(line);
        if (line->is_down)
            return KELLER_LINE_DOWN;
        keller_fail(notice, "another program changed the %s of %s; its mode is restored", change,
                    line->settings.port);
    } else if (holds_requests_back(line)) {
        /* Opening it again drops them, and resumes the output. */
        return keller_line_lose(line, "its transmitter does not send");
    } else if (line->is_console) {
        keller_fail(notice, "%s is the kernel's console, whose messages will disturb the bus; %s",
                    line->settings.port, KELLER_CONSOLE_ADVICE);
        line->is_console = false;
    }
    return KELLER_OK;
}
