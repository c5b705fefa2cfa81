/* Listeners, who gets in through them, and which devices each leads to. */
#include "gateway/server/private.h"

#include "keller/clock.h"

#include <search.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#define COMPLAINT_INTERVAL (10 * KELLER_SECOND)
#define SLICE (2 * KELLER_MS)

/* Clients must not take the descriptors that reopening a port needs. */
enum {
    RESERVED_DESCRIPTORS = 24,
    RESERVED_PER_BUS = 6,
    RESERVED_FOR_HTTP = 20
};

enum {
    UNIT_IDS = 256
};

enum log_level server_complaint_level(struct server *server)
{
    int64_t now = keller_now();
    if (server->complained_at != 0 && now - server->complained_at < COMPLAINT_INTERVAL)
        return LEVEL_DEBUG;
    server->complained_at = now;
    return LEVEL_WARNING;
}

/* A rebooted PLC leaves a dead connection behind, and nothing is idler than that. */
static void evict_idlest(struct server *server)
{
    struct client *idlest = list_member(server->clients.first);
    for (struct client *each = idlest; each; each = list_member(each->link.next)) {
        if (!each->job) {
            idlest = each;
            break;
        }
    }
    log_line(server->site->log, server_complaint_level(server),
             "client %s: closed as the longest idle, at the limit of %zu clients; raise "
             "max_clients if it was in use",
             idlest->info.peer.text, server->client_limit);
    client_close(idlest, "it makes way");
}

static void on_accept(struct evconnlistener *socket, evutil_socket_t fd, struct sockaddr *address,
                      int size, void *context)
{
    (void)socket;
    (void)size;
    struct entrance *entrance = context;
    struct server *server = entrance->server;
    struct peer peer = peer_from(address);
    if (!entrance->is_configured) {
        close(fd);
        return;
    }
    if (!access_admits(&server->site->config->gateway.allow, &peer)) {
        log_line(server->site->log, server_complaint_level(server),
                 "client %s: refused: its address is not in allow", peer.text);
        close(fd);
        return;
    }
    if (server->counts.clients >= server->client_limit)
        evict_idlest(server);
    client_accept(entrance, fd, &peer);
}

static void on_socket(void *entrance, struct evconnlistener *socket)
{
    evconnlistener_set_cb(socket, on_accept, entrance);
}

static void close_entrance(struct entrance *entrance)
{
    list_remove(&entrance->server->closing, &entrance->link);
    listener_stop(&entrance->listener);
    for (size_t i = 0; i < entrance->listener.socket_count; i++)
        evconnlistener_free(entrance->listener.sockets[i]);
    free(entrance);
}

/* Returns whether none is left. */
static bool close_entrances(struct server *server, int64_t deadline)
{
    struct entrance *each = list_member(server->closing.first);
    for (struct entrance *next; each && keller_now() < deadline; each = next) {
        next = list_member(each->link.next);
        close_entrance(each);
    }
    return each == NULL;
}

static void await_slice(struct server *server)
{
    /* A timer, since an event that is made active would run again before any socket is polled. */
    static const struct timeval at_once = {0, 0};
    event_add(server->round.slice, &at_once);
}

static void on_slice(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    struct server *server = context;
    int64_t deadline = keller_now() + SLICE;
    /* A new listener may want the port of an old one, so those close first. */
    bool are_closed = close_entrances(server, deadline);
    while (are_closed && server->round.next && keller_now() < deadline) {
        listener_try(&server->round.next->listener, 0);
        server->round.next = list_member(server->round.next->link.next);
    }
    if (!are_closed || server->round.next)
        await_slice(server);
    else if (server->round.on_done)
        server->round.on_done(server->round.context);
}

struct server *server_new(struct event_base *base, struct site *site)
{
    struct server *server = malloc(sizeof *server);
    if (!server)
        return NULL;
    /* It only builds and sends replies, on whichever socket it is given. */
    modbus_t *modbus = modbus_new_tcp("127.0.0.1", MODBUS_TCP_DEFAULT_PORT);
    *server = (struct server){.base = base,
                              .site = site,
                              .modbus = modbus,
                              .round.slice = evtimer_new(base, on_slice, server)};
    if (server->modbus && server->round.slice)
        return server;
    server_free(server);
    return NULL;
}

static int compare_endpoints(const void *one, const void *other)
{
    return strcmp(one, other);
}

static void retire_unconfigured(struct server *server)
{
    const struct config *config = server->site->config;
    for (struct client *each = list_member(server->clients.first), *next; each; each = next) {
        next = list_member(each->link.next);
        if (!each->entrance->is_configured)
            client_close(each, "its listener is closing");
        else if (!access_admits(&config->gateway.allow, &each->info.peer))
            client_close(each, "its address is no longer in allow");
    }
    for (struct entrance *each = list_member(server->entrances.first), *next; each; each = next) {
        next = list_member(each->link.next);
        if (each->is_configured)
            continue;
        tdelete(each->listener.endpoint, &server->entrances_by_endpoint, compare_endpoints);
        list_remove(&server->entrances, &each->link);
        list_prepend(&server->closing, &each->link, each);
    }
    server->round.next = list_member(server->entrances.first);
}

static void clear_routes(struct server *server)
{
    for (struct entrance *each = list_member(server->entrances.first); each;
         each = list_member(each->link.next)) {
        each->is_configured = false;
        each->only = NULL;
        free(each->units);
        each->units = NULL;
    }
}

void server_free(struct server *server)
{
    if (!server)
        return;
    clear_routes(server);
    retire_unconfigured(server);
    close_entrances(server, KELLER_NEVER);
    if (server->round.slice)
        event_free(server->round.slice);
    repeats_flush(&server->repeats, server->site->log, KELLER_NEVER);
    modbus_free(server->modbus);
    free(server);
}

static struct entrance *find_entrance(const struct server *server, const char *endpoint)
{
    char **found = tfind(endpoint, &server->entrances_by_endpoint, compare_endpoints);
    return found ? (void *)(*found - offsetof(struct entrance, listener.endpoint)) : NULL;
}

static struct entrance *add_entrance(struct server *server, const char *endpoint)
{
    struct entrance *entrance = calloc(1, sizeof *entrance);
    if (!entrance)
        return NULL;
    entrance->server = server;
    entrance->listener = (struct listener){.base = server->base,
                                           .log = server->site->log,
                                           .purpose = "Modbus TCP",
                                           .on_socket = on_socket,
                                           .context = entrance};
    snprintf(entrance->listener.endpoint, ENDPOINT_SIZE, "%s", endpoint);
    if (!tsearch(entrance->listener.endpoint, &server->entrances_by_endpoint, compare_endpoints)) {
        free(entrance);
        return NULL;
    }
    list_prepend(&server->entrances, &entrance->link, entrance);
    return entrance;
}

/* Finds or makes it, but does not listen yet. NULL for no endpoint, or if out of memory. */
static struct entrance *entrance_at(struct server *server, const char *endpoint)
{
    if (endpoint[0] == '\0')
        return NULL;
    struct entrance *entrance = find_entrance(server, endpoint);
    return entrance ? entrance : add_entrance(server, endpoint);
}

static struct entrance *shared_entrance_at(struct server *server, const char *endpoint)
{
    struct entrance *entrance = entrance_at(server, endpoint);
    if (entrance && !entrance->units)
        entrance->units = calloc(UNIT_IDS, sizeof(struct station *));
    if (!entrance || !entrance->units)
        return NULL;
    entrance->is_configured = true;
    return entrance;
}

static void route(struct server *server, struct station *station)
{
    const struct device_config *device = station_config(station);
    const char *bus_endpoint = bus_config(station_bus(station))->listen;
    struct entrance *own = entrance_at(server, device->listen);
    struct entrance *shared = shared_entrance_at(
        server, bus_endpoint[0] != '\0' ? bus_endpoint : server->site->config->gateway.listen);
    if (own) {
        own->only = station;
        own->is_configured = true;
    }
    /* A unit id that is configured never goes to a device that is discovered. */
    if (shared && device->unit_id != UNSET &&
        (!shared->units[device->unit_id] || !station_is_discovered(station)))
        shared->units[device->unit_id] = station;
}

static void limit_clients(struct server *server)
{
    const struct config *config = server->site->config;
    int64_t reserved = RESERVED_DESCRIPTORS + RESERVED_PER_BUS * (int64_t)config->bus_count +
                       (config->gateway.http[0] != '\0' ? RESERVED_FOR_HTTP : 0);
    for (struct entrance *each = list_member(server->entrances.first); each;
         each = list_member(each->link.next))
        reserved++;
    struct rlimit limit = {0};
    getrlimit(RLIMIT_NOFILE, &limit);
    int64_t room = keller_max((int64_t)(limit.rlim_cur & INT32_MAX) - reserved, 1);
    server->client_limit = (size_t)keller_min(config->gateway.max_clients, room);
    if (room < config->gateway.max_clients)
        log_line(server->site->log, LEVEL_WARNING,
                 "the limit on open files leaves room for %zu clients, not max_clients; raise it "
                 "with `ulimit -n` or LimitNOFILE=",
                 server->client_limit);
    for (size_t count = server->counts.clients; count > server->client_limit; count--)
        evict_idlest(server);
}

void server_configure(struct server *server)
{
    const struct config *config = server->site->config;
    clear_routes(server);
    shared_entrance_at(server, config->gateway.listen);
    for (size_t i = 0; i < config->bus_count; i++)
        shared_entrance_at(server, config->buses[i].listen);
    struct site_cursor cursor = {0};
    for (struct station *station; (station = site_next_station(server->site, &cursor));)
        route(server, station);
    retire_unconfigured(server);
    limit_clients(server);
}

bool server_listen(struct server *server, int64_t patience)
{
    close_entrances(server, KELLER_NEVER);
    bool all_listen = true;
    for (struct entrance *each = list_member(server->entrances.first); each;
         each = list_member(each->link.next))
        all_listen &= listener_try(&each->listener, patience);
    return all_listen;
}

void server_listen_gradually(struct server *server, void (*on_done)(void *context), void *context)
{
    server->round.next = list_member(server->entrances.first);
    server->round.on_done = on_done;
    server->round.context = context;
    await_slice(server);
}

void server_tick(struct server *server)
{
    repeats_flush(&server->repeats, server->site->log, keller_now());
    if (!evtimer_pending(server->round.slice, NULL))
        server_listen_gradually(server, NULL, NULL);
}

struct server_counts server_counts(const struct server *server)
{
    return server->counts;
}

size_t server_list_clients(const struct server *server, const struct client_info **clients,
                           size_t room)
{
    size_t count = 0;
    for (const struct client *each = list_member(server->clients.last); each && count < room;
         each = list_member(each->link.previous))
        clients[count++] = &each->info;
    return count;
}
