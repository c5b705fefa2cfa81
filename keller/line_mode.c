/* A tty's mode. It is written whole: libserialport keeps flags that others left, such as CRTSCTS.
 */
#include "keller/line_private.h"

#include "keller/bytes.h"

#include <errno.h>
#include <libserialport.h>
#include <linux/tty.h>
#include <string.h>
#include <sys/ioctl.h>

#define FORMAT_FLAGS (CSIZE | PARENB | PARODD | CMSPAR | CSTOPB)

/* B0 if there is none. Only glibc takes the plain number in its place. */
static speed_t speed_code_of(unsigned baud)
{
    static const struct {
        unsigned baud;
        speed_t code;
    } speeds[] = {
        {300, B300},       {600, B600},       {1200, B1200},     {1800, B1800},     {2400, B2400},
        {4800, B4800},     {9600, B9600},     {19200, B19200},   {38400, B38400},   {57600, B57600},
        {115200, B115200}, {230400, B230400}, {460800, B460800}, {921600, B921600},
    };
    for (size_t i = 0; i < KELLER_COUNT(speeds); i++)
        if (speeds[i].baud == baud)
            return speeds[i].code;
    return B0;
}

static struct termios wanted_mode(const struct keller_line *line, speed_t speed)
{
    const struct keller_line_settings *settings = &line->settings;
    /* With VMIN at 0, a read that finds nothing would look like a hang-up. */
    struct termios mode = {.c_cflag = CS8 | CREAD | CLOCAL, .c_cc[VMIN] = 1};
    /* HUPCL drops RTS on closing, which would leave an inverted driver on, and the bus jammed. */
    if (settings->direction != KELLER_DIRECTION_RTS_INVERTED)
        mode.c_cflag |= HUPCL;
    if (settings->stop_bits == 2)
        mode.c_cflag |= CSTOPB;
    /* A pty has no parity, and its speed only tells a simulator what we mean. */
    if (settings->parity != KELLER_PARITY_NONE && !line->is_pty)
        mode.c_cflag |= PARENB | (settings->parity == KELLER_PARITY_ODD ? PARODD : 0);
    cfsetispeed(&mode, speed);
    cfsetospeed(&mode, speed);
    return mode;
}

/* What setserial sets. Drivers other than those of UARTs and FTDI adapters may refuse. */
static void set_driver_flags(int fd)
{
    struct serial_struct serial;
    if (ioctl(fd, TIOCGSERIAL, &serial) != 0)
        return;
    /* The first would put another speed in the place of 38400 baud. */
    serial.flags &= ~(int)ASYNC_SPD_MASK;
    /* This cuts an FTDI adapter's latency timer from 16 ms to 1 ms. */
    serial.flags |= (int)ASYNC_LOW_LATENCY;
    ioctl(fd, TIOCSSERIAL, &serial);
}

static bool has_plain_discipline(int fd)
{
    int discipline = N_TTY;
    ioctl(fd, TIOCGETD, &discipline);
    return discipline == N_TTY;
}

/* Returns NULL, or why not. */
static const char *set_termios(struct keller_line *line)
{
    speed_t speed = speed_code_of(line->settings.baud);
    if (speed == B0 && !line->serial)
        return "that is no standard rate";
    struct termios wanted = wanted_mode(line, speed == B0 ? B9600 : speed);
    if (tcsetattr(line->fd, TCSANOW, &wanted) != 0 ||
        (speed == B0 && sp_set_baudrate(line->serial, (int)line->settings.baud) != SP_OK) ||
        tcgetattr(line->fd, &line->mode) != 0)
        return strerror(errno);
    /* tcsetattr() succeeds if the driver takes any part. CBAUDEX alone is a rate close to ours. */
    speed_t taken = cfgetospeed(&line->mode);
    if (speed != B0 && taken != speed && taken != CBAUDEX)
        return "its driver keeps another speed";
    if ((line->mode.c_cflag ^ wanted.c_cflag) & (CSIZE | PARENB | PARODD))
        return "its driver keeps another format";
    return NULL;
}

bool keller_line_set_mode(struct keller_line *line)
{
    static const char *const parities[] = {"no", "even", "odd"};
    if (!has_plain_discipline(line->fd))
        ioctl(line->fd, TIOCSETD, &(int){N_TTY});
    /* Requests that flow control has held back must not go out now. */
    tcflush(line->fd, TCOFLUSH);
    set_driver_flags(line->fd);
    const char *refusal = set_termios(line);
    if (refusal)
        return keller_fail(&line->failure, "%s does not take %u baud with %s parity: %s",
                           line->settings.port, line->settings.baud,
                           parities[line->settings.parity], refusal);
    /* Suspended output and a break are no part of termios. */
    tcflow(line->fd, TCOON);
    ioctl(line->fd, TIOCCBRK);
    tcflush(line->fd, TCIFLUSH);
    return keller_line_set_direction(line);
}

const char *keller_line_mode_change(const struct keller_line *line)
{
    const struct termios *ours = &line->mode;
    struct termios found;
    if (!has_plain_discipline(line->fd))
        return "line discipline";
    if (tcgetattr(line->fd, &found) != 0)
        return NULL;
    tcflag_t control = found.c_cflag ^ ours->c_cflag;
    tcflag_t input = found.c_iflag ^ ours->c_iflag;
    if (cfgetospeed(&found) != cfgetospeed(ours))
        return "speed";
    if (control & FORMAT_FLAGS)
        return "character format";
    if ((control & CRTSCTS) || (input & (IXON | IXOFF)))
        return "flow control";
    if (control || input || found.c_oflag != ours->c_oflag || found.c_lflag != ours->c_lflag ||
        found.c_cc[VMIN] != ours->c_cc[VMIN] || found.c_cc[VTIME] != ours->c_cc[VTIME])
        return "terminal settings";
    return keller_line_has_wrong_rs485(line) ? "RS485 mode" : NULL;
}
