/* Turns the RS485 driver round: through the kernel's RS485 mode, or by RTS. */
#include "keller/line_private.h"

#include "keller/clock.h"
#include "keller/drain.h"

#include <errno.h>
#include <string.h>
#include <sys/ioctl.h>

static bool set_sending(const struct keller_line *line, bool sending)
{
    /* sp_set_rts() rewrites the whole port mode, which is slow and can garble a byte under way. */
    const int rts = TIOCM_RTS;
    bool asserted = sending != (line->settings.direction == KELLER_DIRECTION_RTS_INVERTED);
    return ioctl(line->fd, asserted ? TIOCMBIS : TIOCMBIC, &rts) == 0;
}

bool keller_line_has_wrong_rs485(const struct keller_line *line)
{
    /* With `auto`, the board's device tree may have switched it on for good reason. */
    if (line->settings.direction == KELLER_DIRECTION_AUTO)
        return false;
    struct serial_rs485 rs485 = {0};
    bool is_on = ioctl(line->fd, TIOCGRS485, &rs485) == 0 && (rs485.flags & SER_RS485_ENABLED);
    return is_on != (line->settings.direction == KELLER_DIRECTION_KERNEL);
}

/* Sets errno if it fails. */
static bool switch_rs485(struct keller_line *line, bool on)
{
    struct serial_rs485 before = {0};
    ioctl(line->fd, TIOCGRS485, &before);
    if (!line->has_changed_rs485)
        line->rs485_before = before;
    /* Keep the polarity and delays that the board's device tree has set, if any. */
    struct serial_rs485 rs485 = line->rs485_before;
    if (!(rs485.flags & SER_RS485_RTS_AFTER_SEND))
        rs485.flags |= SER_RS485_RTS_ON_SEND;
    rs485.flags = on ? rs485.flags | SER_RS485_ENABLED : rs485.flags & ~(unsigned)SER_RS485_ENABLED;
    if (ioctl(line->fd, TIOCSRS485, &rs485) != 0)
        return false;
    line->has_changed_rs485 = true;
    /* Some drivers agree, and then leave it as it is. */
    errno = EOPNOTSUPP;
    return !keller_line_has_wrong_rs485(line);
}

void keller_line_restore_rs485(struct keller_line *line)
{
    if (line->has_changed_rs485)
        ioctl(line->fd, TIOCSRS485, &line->rs485_before);
    line->has_changed_rs485 = false;
}

static bool refuse_direction(struct keller_line *line)
{
    const char *port = line->settings.port;
    if (line->is_pty)
        return keller_fail(&line->failure,
                           "%s is a pty, with no driver to turn round; use direction = auto", port);
    if (line->settings.direction == KELLER_DIRECTION_KERNEL)
        return keller_fail(&line->failure,
                           "the driver of %s has no RS485 mode (%s); try direction = rts or auto",
                           port, strerror(errno));
    return keller_fail(&line->failure, "cannot switch RTS of %s (%s); try direction = auto", port,
                       strerror(errno));
}

bool keller_line_set_direction(struct keller_line *line)
{
    if (line->settings.direction == KELLER_DIRECTION_AUTO)
        return true;
    if (line->settings.direction == KELLER_DIRECTION_KERNEL)
        return !keller_line_has_wrong_rs485(line) || switch_rs485(line, true) ||
               refuse_direction(line);
    /* In RS485 mode the kernel ignores what we ask of RTS, and reports success. */
    if (keller_line_has_wrong_rs485(line) && !switch_rs485(line, false))
        return keller_fail(&line->failure,
                           "the driver of %s stays in RS485 mode (%s), and switches RTS itself; "
                           "use direction = kernel",
                           line->settings.port, strerror(errno));
    return set_sending(line, false) || refuse_direction(line);
}

static enum keller_transmitter ask_transmitter(int fd)
{
    int queued = 0;
    unsigned status = 0;
    if (ioctl(fd, TIOCOUTQ, &queued) == 0 && queued > 0)
        return KELLER_TRANSMITTER_QUEUED;
    if (ioctl(fd, TIOCSERGETLSR, &status) != 0)
        return KELLER_TRANSMITTER_UNKNOWN;
    return status & TIOCSER_TEMT ? KELLER_TRANSMITTER_EMPTY : KELLER_TRANSMITTER_SENDING;
}

static enum keller_status await_last_bit(struct keller_line *line, struct keller_drain drain)
{
    enum keller_drain_verdict verdict = KELLER_DRAIN_WAIT;
    while (verdict == KELLER_DRAIN_WAIT) {
        if (keller_line_wait(line, -1, 0, drain.look_at) == KELLER_CANCELLED)
            return KELLER_CANCELLED;
        int64_t now = keller_now();
        verdict = keller_drain_step(&drain, now, ask_transmitter(line->fd));
    }
    if (verdict == KELLER_DRAIN_DONE)
        return KELLER_OK;
    tcflush(line->fd, TCOFLUSH);
    /* If somebody has switched flow control on, keller_line_keep_mode() says so and mends it. */
    return keller_line_mode_change(line) ? KELLER_OK
                                         : keller_line_lose(line, "its transmitter does not send");
}

enum keller_status keller_line_send_with_rts(struct keller_line *line, const uint8_t *frame,
                                             size_t length)
{
    if (!set_sending(line, true))
        return keller_line_lose_tty(line, errno);
    int64_t wire_time = keller_wire_time(&line->settings, length);
    int64_t began_at = keller_now();
    enum keller_status status = keller_line_write_tty(line, frame, length);
    if (status == KELLER_OK)
        status = await_last_bit(line, keller_drain_start(began_at, keller_now(), wire_time));
    if (!set_sending(line, false) && !line->is_down)
        return keller_line_lose_tty(line, errno);
    return status;
}
