/* What line.c shares with the code that opens each kind of line. Not installed. */
#ifndef KELLER_LINE_PRIVATE_H
#define KELLER_LINE_PRIVATE_H

#include "keller/line.h"

struct keller_line {
    struct keller_line_settings settings;
    int fd;
    int cancel_fd;
    bool is_down;
    struct keller_error failure;

    struct keller_carrier carrier; /* if set, there is no `fd` */

    struct sp_port *serial; /* owns `fd` if set */

    bool is_tcp;
    int tcp_lock_fd;
    unsigned unanswered_sends;
    int64_t unanswered_since;
};

/* These put their cause into `line->failure`. */
bool keller_line_open_tty(struct keller_line *line);
bool keller_line_open_tcp(struct keller_line *line);
bool keller_line_reconnect(struct keller_line *line);

void keller_line_close_tty(struct keller_line *line);

/* Turns the driver round, where that is done with RTS. */
bool keller_line_set_sending(struct keller_line *line, bool sending);

/* Waits for `events` on `fd`. KELLER_OK, KELLER_TIMEOUT or KELLER_CANCELLED. */
enum keller_status keller_line_wait(const struct keller_line *line, int fd, short events,
                                    int64_t deadline);

#endif
