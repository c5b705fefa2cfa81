#include "gateway/listener.h"

#include "keller/clock.h"

#include <errno.h>
#include <event2/event.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static bool set_option(int fd, int level, int name, int value)
{
    return setsockopt(fd, level, name, &value, sizeof value) == 0;
}

static bool bind_socket(struct listener *listener, int fd, const struct addrinfo *address)
{
    /* Connections inherit these. Keepalive finds a peer that has vanished in about a minute. */
    set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, 30);
    set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, 10);
    set_option(fd, IPPROTO_TCP, TCP_KEEPCNT, 3);
    if (address->ai_family == AF_INET6)
        set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, 0);
    if (bind(fd, address->ai_addr, address->ai_addrlen) == 0)
        return true;
    if (errno != EADDRNOTAVAIL || !set_option(fd, IPPROTO_IP, IP_FREEBIND, 1) ||
        bind(fd, address->ai_addr, address->ai_addrlen) != 0)
        return false;
    log_line(listener->log, LEVEL_WARNING,
             "%s is not an address of this machine; clients can connect as soon as it is",
             listener->endpoint);
    return true;
}

/* accept() would fail again at once, and spin. */
static void pause_accepting(struct evconnlistener *socket, void *context)
{
    (void)context;
    evconnlistener_disable(socket);
}

/* Returns 0, or the cause as an errno value. */
static int add_socket(struct listener *listener, const struct addrinfo *address)
{
    struct evconnlistener *accepting = NULL;
    int fd = socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd >= 0 && bind_socket(listener, fd, address))
        accepting =
            evconnlistener_new(listener->base, NULL, NULL,
                               LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, SOMAXCONN, fd);
    if (!accepting) {
        int cause = errno;
        if (fd >= 0)
            close(fd);
        return cause;
    }
    evconnlistener_set_error_cb(accepting, pause_accepting);
    listener->sockets[listener->socket_count++] = accepting;
    listener->on_socket(listener->context, accepting);
    return 0;
}

static void log_failure(struct listener *listener, const char *cause, const char *advice)
{
    if (listener->logged_failure && strcmp(cause, listener->logged_failure) == 0)
        return;
    log_line(listener->log, LEVEL_ERROR, "cannot listen for %s on %s: %s%s", listener->purpose,
             listener->endpoint, cause, advice);
    free(listener->logged_failure);
    listener->logged_failure = strdup(cause);
}

static bool listen_on(struct listener *listener, const struct addrinfo *addresses)
{
    int cause = 0;
    for (; addresses && listener->socket_count < MAX_LISTENING_SOCKETS;
         addresses = addresses->ai_next)
        cause = add_socket(listener, addresses);
    if (listener->socket_count > 0)
        log_line(listener->log, LEVEL_INFO, "listening for %s on %s", listener->purpose,
                 listener->endpoint);
    else
        log_failure(listener, strerror(cause),
                    cause == EADDRINUSE ? "; is another gateway running? Else choose another port"
                    : cause == EACCES   ? "; a port below 1024 needs the systemd unit, or root"
                                        : "");
    return listener->socket_count > 0;
}

static struct addrinfo *end_lookup(struct listener *listener, struct keller_error *error)
{
    if (listener->looked_up)
        event_free(listener->looked_up);
    listener->looked_up = NULL;
    struct addrinfo *addresses = keller_lookup_end(listener->lookup, error);
    listener->lookup = NULL;
    return addresses;
}

static bool listen_as_looked_up(struct listener *listener)
{
    struct keller_error error;
    struct addrinfo *addresses = end_lookup(listener, &error);
    if (!addresses) {
        log_failure(listener, error.text, "; trying again until it works");
        return true;
    }
    bool is_listening = listen_on(listener, addresses);
    freeaddrinfo(addresses);
    return is_listening;
}

static void on_looked_up(evutil_socket_t fd, short what, void *listener)
{
    (void)fd;
    (void)what;
    listen_as_looked_up(listener);
}

static bool try_to_listen(struct listener *listener, int64_t patience)
{
    struct keller_error error;
    struct keller_endpoint endpoint;
    if (!listener->lookup && keller_endpoint_parse(listener->endpoint, &endpoint, &error))
        listener->lookup = keller_lookup_start(&endpoint);
    if (!listener->lookup)
        return true;
    struct pollfd done = {.fd = keller_lookup_fd(listener->lookup), .events = POLLIN};
    if (keller_poll_until(&done, 1, keller_now() + patience) == 1)
        return listen_as_looked_up(listener);
    if (!listener->looked_up)
        listener->looked_up = event_new(listener->base, done.fd, EV_READ, on_looked_up, listener);
    if (listener->looked_up)
        event_add(listener->looked_up, NULL);
    return true;
}

bool listener_try(struct listener *listener, int64_t patience)
{
    for (size_t i = 0; i < listener->socket_count; i++)
        evconnlistener_enable(listener->sockets[i]);
    return listener->socket_count > 0 || try_to_listen(listener, patience);
}

void listener_stop(struct listener *listener)
{
    struct keller_error ignored;
    struct addrinfo *addresses = listener->lookup ? end_lookup(listener, &ignored) : NULL;
    if (addresses)
        freeaddrinfo(addresses);
    free(listener->logged_failure);
    listener->logged_failure = NULL;
}
