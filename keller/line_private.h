/* What the files behind line.h share. Not installed. */
#ifndef KELLER_LINE_PRIVATE_H
#define KELLER_LINE_PRIVATE_H

#include "keller/line.h"
#include "keller/telnet.h"

#include <linux/serial.h>
#include <sys/stat.h>
#include <termios.h>

struct keller_line {
    struct keller_line_settings settings;
    int fd;
    int cancel_fd;
    bool is_down;
    struct keller_error failure;

    struct keller_carrier carrier; /* if set, there is no `fd` */

    struct sp_port *serial; /* owns `fd` if set */
    struct stat node;
    bool is_pty;
    bool is_exclusive;   /* by our own TIOCEXCL */
    bool is_console;     /* and keller_line_keep_mode() has yet to say so */
    struct termios mode; /* ours, as the driver took it */
    bool has_changed_rs485;
    struct serial_rs485 rs485_before;

    bool is_tcp;
    int tcp_lock_fd;
    bool has_told_of_telnet;
    struct keller_connection {
        int64_t made_at;
        unsigned tries_left; /* if it is turned away */
        bool has_sent;
        bool has_carried; /* bytes from the bus */
        char said[96];    /* by the server, before any of those */
        unsigned unanswered_sends;
        int64_t unanswered_since;
        struct keller_telnet telnet;
    } connection;
};

/* Unless it says otherwise, a function that returns false has put its cause into `failure`. */

/* line.c: marks the line as down, for that cause, and returns KELLER_LINE_DOWN. */
enum keller_status keller_line_lose(struct keller_line *line, const char *cause);

/* Waits for `events` on `fd`. KELLER_OK, KELLER_TIMEOUT or KELLER_CANCELLED. */
enum keller_status keller_line_wait(const struct keller_line *line, int fd, short events,
                                    int64_t deadline);

/* A descriptor that holds the name until it is closed; or -1, with EADDRINUSE if it is held. */
int keller_line_hold_name(const char *name);

/* line_tcp.c */
bool keller_line_open_tcp(struct keller_line *line);
bool keller_line_reconnect(struct keller_line *line);

/* line_stream.c: as keller_line_send() and keller_line_receive(). */
enum keller_status keller_line_send_tcp(struct keller_line *line, const uint8_t *frame,
                                        size_t length);
enum keller_status keller_line_receive_tcp(struct keller_line *line, uint8_t *bytes, size_t room,
                                           size_t *count, int64_t deadline);

/* Sets `notice` the first time that the serial server is found in telnet mode. */
void keller_line_notice_telnet(struct keller_line *line, struct keller_error *notice);

/* line_tty.c. Closing twice does no harm. */
bool keller_line_open_tty(struct keller_line *line);
void keller_line_close_tty(struct keller_line *line);
enum keller_status keller_line_write_tty(struct keller_line *line, const uint8_t *frame,
                                         size_t length);

/* keller_line_lose() after a call that failed with the errno value `cause`; 0 for end of file. */
enum keller_status keller_line_lose_tty(struct keller_line *line, int cause);

/* line_mode.c: replaces the port's whole mode by ours, and drops the bytes that wait in it. */
bool keller_line_set_mode(struct keller_line *line);

/* What differs from our mode, such as "speed"; NULL if nothing does, or if the port has gone. */
const char *keller_line_mode_change(const struct keller_line *line);

/* line_direction.c: leaves the RS485 driver receiving. */
bool keller_line_set_direction(struct keller_line *line);

/* Whether the kernel's RS485 mode is on or off against `direction`. Sets no cause. */
bool keller_line_has_wrong_rs485(const struct keller_line *line);

/* Leaves the kernel's RS485 mode as it was found. */
void keller_line_restore_rs485(struct keller_line *line);

/* As keller_line_send(), with the RS485 driver switched on by RTS for as long as that takes. */
enum keller_status keller_line_send_with_rts(struct keller_line *line, const uint8_t *frame,
                                             size_t length);

/* line_refusal.c: these return false. `cause` is open()'s errno value. */
bool keller_line_refuse_second_master(struct keller_line *line);
bool keller_line_explain_open_failure(struct keller_line *line, int cause);

/* line_console.c: false if the device is visibly some program's terminal, as it is a getty's. */
bool keller_line_require_no_login(struct keller_line *line, dev_t device);

/* Whether the kernel prints its messages there. Sets no cause. */
bool keller_is_kernel_console(dev_t device);

#define KELLER_CONSOLE_ADVICE "see \"Serial console\" in troubleshooting.md"

#endif
