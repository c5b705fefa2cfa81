/* Carries bytes through a serial server, whose connections come and go. */
#include "keller/line_private.h"

#include "keller/clock.h"
#include "keller/frame.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

/* A serial server can hang while its TCP stack still acknowledges: only silence shows it. */
#define SILENCE_LIMIT (2 * KELLER_SECOND)

/* A connection that ends sooner was turned away, rather than dropped for being idle. */
#define SHORTEST_IDLE_LIFE (400 * KELLER_MS)
#define SHORTEST_IDLE_LIFE_AFTER_TEXT (900 * KELLER_MS)
#define CLOSING_TAKES (100 * KELLER_MS)

enum {
    SILENT_SENDS = 2,
    TRIES_AFTER_DROP = 2, /* the server may still be closing its port */
};

static bool is_text(const uint8_t *bytes, size_t count)
{
    while (count > 0 && (isspace(*bytes) || (*bytes >= ' ' && *bytes <= '~')))
        bytes++, count--;
    return count == 0;
}

/* Returns how many of the bytes are data. */
static size_t take_in(struct keller_line *line, uint8_t *bytes, size_t count)
{
    struct keller_connection *connection = &line->connection;
    struct keller_telnet *telnet = &connection->telnet;
    telnet->is_on |= !connection->has_carried && keller_telnet_is_greeting(bytes, count);
    count = keller_telnet_decode(telnet, bytes, count);
    if (telnet->answer_length > 0)
        send(line->fd, telnet->answer, telnet->answer_length, MSG_NOSIGNAL);
    telnet->answer_length = 0;

    if (!is_text(bytes, count))
        connection->has_carried |= connection->has_sent;
    else if (!connection->has_carried)
        for (size_t i = 0, end = strlen(connection->said);
             i < count && end + 1 < sizeof connection->said; i++)
            if (!isspace(bytes[i]) || (end > 0 && connection->said[end - 1] != ' '))
                connection->said[end++] = isspace(bytes[i]) ? ' ' : (char)bytes[i];
    if (count > 0)
        connection->unanswered_sends = 0;
    return count;
}

static enum keller_status explain_refusal(struct keller_line *line)
{
    char *said = line->connection.said;
    size_t length = strlen(said);
    char cause[320];
    if (length > 0)
        snprintf(cause, sizeof cause,
                 "the serial server said \"%.*s\" and closed the connection; if another program "
                 "is connected to that port, stop it",
                 (int)(length - (said[length - 1] == ' ')), said);
    return keller_line_lose(
        line, length > 0 ? cause
                         : "the serial server closed the connection at once; another program may "
                           "be connected to that port, or it is in Modbus gateway mode where it "
                           "should be in raw TCP mode (RTU over TCP)");
}

/* Many drop a connection that is idle. The bus is none the worse for it, so this makes another. */
static enum keller_status follow_hang_up(struct keller_line *line)
{
    struct keller_connection ended = line->connection;
    bool was_of_use = ended.has_carried ||
                      keller_now() - ended.made_at >
                          (ended.said[0] ? SHORTEST_IDLE_LIFE_AFTER_TEXT : SHORTEST_IDLE_LIFE);
    if (!was_of_use && ended.tries_left == 0)
        return explain_refusal(line);
    if (!was_of_use)
        keller_line_wait(line, -1, 0, keller_now() + CLOSING_TAKES);
    line->is_down = !keller_line_reconnect(line);
    line->connection.tries_left = was_of_use ? TRIES_AFTER_DROP : ended.tries_left - 1;
    line->connection.telnet.is_on = ended.telnet.is_on;
    return line->is_down ? KELLER_LINE_DOWN : KELLER_OK;
}

enum keller_status keller_line_receive_tcp(struct keller_line *line, uint8_t *bytes, size_t room,
                                           size_t *count, int64_t deadline)
{
    enum keller_status status = KELLER_OK;
    do {
        status = keller_line_wait(line, line->fd, POLLIN, deadline);
        if (status != KELLER_OK)
            return status;
        ssize_t taken = read(line->fd, bytes, room);
        if (taken > 0)
            *count = take_in(line, bytes, (size_t)taken);
        else if (taken == 0 || (errno != EAGAIN && errno != EINTR))
            status = follow_hang_up(line);
    } while (status == KELLER_OK && *count == 0 && keller_now() < deadline);
    return status == KELLER_OK && *count == 0 ? KELLER_TIMEOUT : status;
}

enum keller_status keller_line_send_tcp(struct keller_line *line, const uint8_t *frame,
                                        size_t length)
{
    struct keller_connection *connection = &line->connection;
    if (connection->unanswered_sends >= SILENT_SENDS &&
        keller_now() - connection->unanswered_since > SILENCE_LIMIT) {
        line->is_down = !keller_line_reconnect(line);
        connection->tries_left = TRIES_AFTER_DROP;
    }
    if (line->is_down)
        return KELLER_LINE_DOWN;
    if (connection->unanswered_sends++ == 0)
        connection->unanswered_since = keller_now();
    connection->has_sent = true;

    for (size_t done = 0; done < length; done += KELLER_MAX_REQUEST_FRAME) {
        uint8_t encoded[2 * KELLER_MAX_REQUEST_FRAME];
        size_t part = (size_t)keller_min((int64_t)(length - done), KELLER_MAX_REQUEST_FRAME);
        size_t count = keller_telnet_encode(&connection->telnet, frame + done, part, encoded);
        ssize_t sent = send(line->fd, encoded, count, MSG_NOSIGNAL);
        /* The frame is lost, as it may be on any wire, and the next receive learns why. */
        if (sent < 0 && (errno == EPIPE || errno == ECONNRESET))
            break;
        if (sent != (ssize_t)count)
            return keller_line_lose(line, sent < 0 ? strerror(errno) : "it takes no more bytes");
    }
    return KELLER_OK;
}

void keller_line_assume_telnet(struct keller_line *line)
{
    line->connection.telnet.is_on = line->is_tcp;
}

void keller_line_notice_telnet(struct keller_line *line, struct keller_error *notice)
{
    if (line->connection.telnet.is_on && !line->has_told_of_telnet)
        keller_fail(notice,
                    "%s is in telnet mode, which doubles each byte FF; the gateway copes with "
                    "that, but raw TCP mode (RTU over TCP) is the right setting",
                    line->settings.port);
    line->has_told_of_telnet |= line->connection.telnet.is_on;
}
