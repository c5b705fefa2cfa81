/* Opens serial ports through libserialport, and ptys, which it refuses, through termios. */
#include "keller/line_private.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <libserialport.h>
#include <limits.h>
#include <linux/major.h>
#include <linux/serial.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <termios.h>
#include <unistd.h>

static bool refuse_second_master(struct keller_line *line)
{
    return keller_fail(&line->failure,
                       "%s is in use by another program, and a bus can have only one master; "
                       "stop that program, or reach a running gateway with -c FILE NAME",
                       line->settings.port);
}

static bool explain_open_failure(struct keller_line *line, int cause)
{
    const char *port = line->settings.port;
    struct stat node;
    struct group entry;
    struct group *group = NULL;
    char names[4096];
    if (cause == EBUSY)
        return refuse_second_master(line);
    if (cause == ENOENT)
        return keller_fail(&line->failure,
                           "%s does not exist; plug the adapter in, or see `keller-gateway ports`",
                           port);
    if (cause == EACCES && stat(port, &node) == 0 &&
        getgrgid_r(node.st_gid, &entry, names, sizeof names, &group) == 0 && group)
        return keller_fail(&line->failure,
                           "no permission to open %s, which belongs to the group %s; join it with "
                           "`sudo usermod -aG %s $USER` and log in again",
                           port, group->gr_name, group->gr_name);
    return keller_fail(&line->failure, "cannot open %s: %s", port, strerror(cause));
}

static bool lock(struct keller_line *line)
{
    return flock(line->fd, LOCK_EX | LOCK_NB) == 0 || refuse_second_master(line);
}

static bool is_pty(int fd)
{
    struct stat node;
    return fstat(fd, &node) == 0 && major(node.st_rdev) >= UNIX98_PTY_SLAVE_MAJOR &&
           major(node.st_rdev) < UNIX98_PTY_SLAVE_MAJOR + UNIX98_PTY_MAJOR_COUNT;
}

static bool configure_pty(struct keller_line *line)
{
    if (line->settings.direction != KELLER_DIRECTION_AUTO)
        return keller_fail(&line->failure, "%s is a pty, with no driver to turn round; %s",
                           line->settings.port, "use direction = auto");
    /* A pty has no parity, and its speed only tells a simulator what we mean. */
    struct termios mode;
    if (tcgetattr(line->fd, &mode) == 0) {
        cfmakeraw(&mode);
        mode.c_cflag |= CLOCAL | CREAD;
        if (cfsetspeed(&mode, line->settings.baud) == 0 && tcsetattr(line->fd, TCSANOW, &mode) == 0)
            return true;
    }
    return keller_fail(&line->failure, "cannot set %s to %u baud: %s", line->settings.port,
                       line->settings.baud, strerror(errno));
}

static bool configure_direction(struct keller_line *line)
{
    struct serial_rs485 rs485 = {0};
    switch (line->settings.direction) {
    case KELLER_DIRECTION_AUTO:
        return true;
    case KELLER_DIRECTION_KERNEL:
        /* Keep the polarity and delays that the board's device tree has set, if any. */
        ioctl(line->fd, TIOCGRS485, &rs485);
        if (!(rs485.flags & SER_RS485_RTS_AFTER_SEND))
            rs485.flags |= SER_RS485_RTS_ON_SEND;
        rs485.flags |= SER_RS485_ENABLED;
        return ioctl(line->fd, TIOCSRS485, &rs485) == 0 ||
               keller_fail(&line->failure,
                           "the driver of %s has no RS485 mode (%s); try direction = rts or auto",
                           line->settings.port, strerror(errno));
    default:
        return keller_line_set_sending(line, false) ||
               keller_fail(&line->failure, "cannot switch RTS of %s (%s); try direction = auto",
                           line->settings.port, strerror(errno));
    }
}

/* On an FTDI adapter this cuts the latency timer from 16 ms to 1 ms. Other drivers may refuse. */
static void ask_for_low_latency(int fd)
{
    struct serial_struct serial;
    if (ioctl(fd, TIOCGSERIAL, &serial) == 0) {
        serial.flags |= (int)ASYNC_LOW_LATENCY;
        ioctl(fd, TIOCSSERIAL, &serial);
    }
}

static bool configure_serial(struct keller_line *line)
{
    static const enum sp_parity parities[] = {SP_PARITY_NONE, SP_PARITY_EVEN, SP_PARITY_ODD};
    const struct keller_line_settings *settings = &line->settings;
    struct sp_port *port = line->serial;
    if (sp_set_baudrate(port, (int)settings->baud) != SP_OK || sp_set_bits(port, 8) != SP_OK ||
        sp_set_stopbits(port, settings->stop_bits == 2 ? 2 : 1) != SP_OK ||
        sp_set_flowcontrol(port, SP_FLOWCONTROL_NONE) != SP_OK ||
        sp_set_parity(port, parities[settings->parity]) != SP_OK)
        return keller_fail(&line->failure, "%s does not take %u baud with this parity: %s",
                           settings->port, settings->baud, strerror(errno));
    ask_for_low_latency(line->fd);
    return configure_direction(line);
}

/* Takes over `port`. */
static bool open_serial(struct keller_line *line, struct sp_port *port)
{
    /* Later versions of libserialport lock the port themselves, so let go of it first. */
    close(line->fd);
    line->fd = -1;
    if (sp_open(port, SP_MODE_READ_WRITE) != SP_OK) {
        int cause = errno;
        sp_free_port(port);
        return explain_open_failure(line, cause);
    }
    line->serial = port;
    sp_get_port_handle(port, &line->fd);
    if (!lock(line) || !configure_serial(line))
        return false;
    /* Also keeps out programs that know nothing of flock(). On a pty it would outlive us. */
    if (!is_pty(line->fd))
        ioctl(line->fd, TIOCEXCL);
    return true;
}

bool keller_line_open_tty(struct keller_line *line)
{
    /* libserialport follows no symbolic links. */
    char path[PATH_MAX];
    if (!realpath(line->settings.port, path))
        return explain_open_failure(line, errno);

    /* Lock before anything changes the port's mode under a master that is using it. */
    line->fd = open(path, O_RDWR | O_NOCTTY | O_NONBLOCK | O_CLOEXEC);
    if (line->fd < 0)
        return explain_open_failure(line, errno);
    if (!isatty(line->fd))
        return keller_fail(&line->failure, "%s is not a serial port; see `keller-gateway ports`",
                           line->settings.port);
    if (!lock(line))
        return false;

    struct sp_port *port = NULL;
    bool opened;
    if (sp_get_port_by_name(path, &port) == SP_OK)
        opened = open_serial(line, port);
    else if (is_pty(line->fd))
        opened = configure_pty(line);
    else
        opened = keller_fail(&line->failure, "libserialport does not know %s as a serial port",
                             line->settings.port);
    if (opened)
        tcflush(line->fd, TCIOFLUSH);
    return opened;
}

void keller_line_close_tty(struct keller_line *line)
{
    if (line->serial) {
        /* Closing waits up to 30 s for output that a stuck adapter never sends. */
        sp_flush(line->serial, SP_BUF_OUTPUT);
        sp_close(line->serial);
        sp_free_port(line->serial);
    } else if (line->fd >= 0) {
        close(line->fd);
    }
}

bool keller_line_set_sending(struct keller_line *line, bool sending)
{
    /* sp_set_rts() rewrites the whole port mode, which is slow and can garble a byte under way. */
    const int rts = TIOCM_RTS;
    bool asserted = sending != (line->settings.direction == KELLER_DIRECTION_RTS_INVERTED);
    return ioctl(line->fd, asserted ? TIOCMBIS : TIOCMBIC, &rts) == 0;
}
