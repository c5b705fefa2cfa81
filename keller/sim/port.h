/* Where a master reaches the simulated bus: a pty, a TCP port like a serial server's, or a wire. */
#ifndef KELLER_SIM_PORT_H
#define KELLER_SIM_PORT_H

#include "keller/sim/bus.h"
#include "keller/sim/echo_filter.h"

#include <poll.h>

struct sim_port {
    char name[512];   /* what to give the master as its port */
    char link[512];   /* a symbolic link of ours, or "" */
    int fd;           /* to the master; -1 while none is connected */
    int held_open_fd; /* the pty's other end, so that it outlasts each master */
    int listener_fd;
    struct keller_line *line; /* a serial port, which then stands for `fd` */
    struct sim_echo_filter echo_filter;
};

/* `link` may be NULL. An existing symbolic link is replaced; any other file is left alone. */
bool sim_port_open_pty(struct sim_port *port, const char *link, struct keller_error *error);
bool sim_port_open_tcp(struct sim_port *port, const char *endpoint, struct keller_error *error);
bool sim_port_open_serial(struct sim_port *port, const struct keller_line_settings *settings,
                          struct keller_error *error);

/* Call it after a failed open too. */
void sim_port_close(struct sim_port *port);

/*
 * Serves the bus until one of up to two other descriptors is readable, as `revents` then shows.
 * False if the serial port is lost.
 */
bool sim_port_serve(struct sim_port *port, struct sim_bus *bus, struct pollfd others[2],
                    struct keller_error *error);

#endif
