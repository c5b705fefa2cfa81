/* Connects to a serial server that passes raw bytes. */
#include "keller/line_private.h"

#include "keller/clock.h"
#include "keller/endpoint.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define LOOKUP_TIMEOUT (10 * KELLER_SECOND)
#define CONNECT_TIMEOUT (2 * KELLER_SECOND)

static bool lock(struct keller_line *line, const struct keller_endpoint *endpoint)
{
    char name[96];
    snprintf(name, sizeof name, "%s:%.80s", endpoint->port, endpoint->host);
    line->tcp_lock_fd = keller_line_hold_name(name);
    if (line->tcp_lock_fd < 0 && errno == EADDRINUSE)
        return keller_fail(&line->failure,
                           "%s is in use by another keller-gateway, and a bus can have only one "
                           "master; stop that one, or reach it with -c FILE NAME",
                           line->settings.port);
    return true;
}

static void tune(int fd)
{
    static const struct {
        int level;
        int name;
        int value;
    } options[] = {
        {IPPROTO_TCP, TCP_NODELAY, 1},   {SOL_SOCKET, SO_KEEPALIVE, 1},
        {IPPROTO_TCP, TCP_KEEPIDLE, 10}, {IPPROTO_TCP, TCP_KEEPINTVL, 2},
        {IPPROTO_TCP, TCP_KEEPCNT, 3},
    };
    for (size_t i = 0; i < sizeof options / sizeof options[0]; i++)
        setsockopt(fd, options[i].level, options[i].name, &options[i].value, sizeof(int));
}

/* Returns 0, or the cause as an errno value. */
static int connect_to(struct keller_line *line, const struct addrinfo *address)
{
    int fd = socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return errno;
    int cause = 0;
    socklen_t size = sizeof cause;
    if (connect(fd, address->ai_addr, address->ai_addrlen) != 0 && errno != EINPROGRESS)
        cause = errno;
    else if (keller_line_wait(line, fd, POLLOUT, keller_now() + CONNECT_TIMEOUT) != KELLER_OK)
        cause = ETIMEDOUT;
    else
        getsockopt(fd, SOL_SOCKET, SO_ERROR, &cause, &size);
    if (cause != 0) {
        close(fd);
        return cause;
    }
    tune(fd);
    line->fd = fd;
    return 0;
}

static bool endpoint_of(struct keller_line *line, struct keller_endpoint *endpoint)
{
    struct keller_error error;
    return keller_endpoint_parse(line->settings.port + strlen(KELLER_TCP_PREFIX), endpoint,
                                 &error) ||
           keller_fail(&line->failure, "%s: %s", line->settings.port, error.text);
}

bool keller_line_reconnect(struct keller_line *line)
{
    if (line->fd >= 0)
        close(line->fd);
    line->fd = -1;

    struct keller_endpoint endpoint;
    if (!endpoint_of(line, &endpoint))
        return false;
    struct keller_lookup *lookup = keller_lookup_start(&endpoint);
    if (!lookup)
        return keller_fail(&line->failure, "cannot look up %s: %s", endpoint.host, strerror(errno));
    keller_line_wait(line, keller_lookup_fd(lookup), POLLIN, keller_now() + LOOKUP_TIMEOUT);
    struct addrinfo *addresses = keller_lookup_end(lookup, &line->failure);
    if (!addresses)
        return false;

    int cause = 0;
    for (const struct addrinfo *each = addresses; each && line->fd < 0; each = each->ai_next)
        cause = connect_to(line, each);
    freeaddrinfo(addresses);
    line->connection = (struct keller_connection){.made_at = keller_now()};
    return line->fd >= 0 ||
           keller_fail(&line->failure,
                       "cannot connect to %s: %s; check that the serial server is on and in raw "
                       "TCP server mode (RTU over TCP)",
                       line->settings.port, strerror(cause));
}

bool keller_line_open_tcp(struct keller_line *line)
{
    struct keller_endpoint endpoint;
    return endpoint_of(line, &endpoint) && lock(line, &endpoint) && keller_line_reconnect(line);
}
