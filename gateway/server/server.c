/* Listeners, who gets in through them, and which devices each leads to. */
#include "gateway/server/private.h"

#include "keller/clock.h"

#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#define COMPLAINT_INTERVAL (10 * KELLER_SECOND)

/* Clients must not take the descriptors that reopening a port needs. */
enum {
    RESERVED_DESCRIPTORS = 24,
    RESERVED_PER_BUS = 6,
    RESERVED_FOR_HTTP = 20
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
    struct client *idlest = TAILQ_FIRST(&server->clients);
    for (struct client *each = idlest; each; each = TAILQ_NEXT(each, link)) {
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

struct server *server_new(struct event_base *base, struct site *site)
{
    struct server *server = calloc(1, sizeof *server);
    /* It only builds and sends replies, on whichever socket it is given. */
    modbus_t *modbus = server ? modbus_new_tcp("127.0.0.1", MODBUS_TCP_DEFAULT_PORT) : NULL;
    if (!modbus) {
        free(server);
        return NULL;
    }
    *server = (struct server){.base = base, .site = site, .modbus = modbus};
    TAILQ_INIT(&server->clients);
    return server;
}

static void close_unconfigured(struct server *server)
{
    const struct config *config = server->site->config;
    for (struct client *each = TAILQ_FIRST(&server->clients), *next; each; each = next) {
        next = TAILQ_NEXT(each, link);
        if (!each->entrance->is_configured)
            client_close(each, "its listener is closing");
        else if (!access_admits(&config->gateway.allow, &each->info.peer))
            client_close(each, "its address is no longer in allow");
    }
    for (struct entrance *each = LIST_FIRST(&server->entrances), *next; each; each = next) {
        next = LIST_NEXT(each, link);
        if (each->is_configured)
            continue;
        LIST_REMOVE(each, link);
        listener_stop(&each->listener);
        for (size_t i = 0; i < each->listener.socket_count; i++)
            evconnlistener_free(each->listener.sockets[i]);
        free(each);
    }
}

static void clear_routes(struct server *server)
{
    for (struct entrance *each = LIST_FIRST(&server->entrances); each;
         each = LIST_NEXT(each, link)) {
        each->is_configured = false;
        each->only = NULL;
        memset(each->units, 0, sizeof each->units);
    }
}

void server_free(struct server *server)
{
    if (!server)
        return;
    clear_routes(server);
    close_unconfigured(server);
    modbus_free(server->modbus);
    free(server);
}

/* Finds or makes it, but does not listen yet. NULL for no endpoint, or if out of memory. */
static struct entrance *entrance_at(struct server *server, const char *endpoint)
{
    if (endpoint[0] == '\0')
        return NULL;
    struct entrance *entrance = LIST_FIRST(&server->entrances);
    while (entrance && strcmp(entrance->listener.endpoint, endpoint) != 0)
        entrance = LIST_NEXT(entrance, link);
    if (!entrance && (entrance = calloc(1, sizeof *entrance))) {
        entrance->server = server;
        entrance->listener = (struct listener){.base = server->base,
                                               .log = server->site->log,
                                               .purpose = "Modbus TCP",
                                               .on_socket = on_socket,
                                               .context = entrance};
        snprintf(entrance->listener.endpoint, ENDPOINT_SIZE, "%s", endpoint);
        LIST_INSERT_HEAD(&server->entrances, entrance, link);
    }
    if (entrance)
        entrance->is_configured = true;
    return entrance;
}

static void route(struct server *server, struct station *station)
{
    const struct device_config *device = station_config(station);
    const char *bus_endpoint = bus_config(station_bus(station))->listen;
    struct entrance *own = entrance_at(server, device->listen);
    struct entrance *shared = entrance_at(
        server, bus_endpoint[0] != '\0' ? bus_endpoint : server->site->config->gateway.listen);
    if (own)
        own->only = station;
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
    for (struct entrance *each = LIST_FIRST(&server->entrances); each; each = LIST_NEXT(each, link))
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

bool server_configure(struct server *server)
{
    const struct config *config = server->site->config;
    clear_routes(server);
    entrance_at(server, config->gateway.listen);
    for (size_t i = 0; i < config->bus_count; i++)
        entrance_at(server, config->buses[i].listen);
    struct site_cursor cursor = {0};
    for (struct station *station; (station = site_next_station(server->site, &cursor));)
        route(server, station);

    /* A new listener may want the port of an old one, so those close first. */
    close_unconfigured(server);
    limit_clients(server);
    bool all_listen = true;
    for (struct entrance *each = LIST_FIRST(&server->entrances); each; each = LIST_NEXT(each, link))
        if (each->listener.socket_count == 0)
            all_listen &= listener_start(&each->listener);
    return all_listen;
}

void server_tick(struct server *server)
{
    for (struct entrance *each = LIST_FIRST(&server->entrances); each; each = LIST_NEXT(each, link))
        listener_tick(&each->listener);
}

struct server_counts server_counts(const struct server *server)
{
    return server->counts;
}

size_t server_list_clients(const struct server *server, const struct client_info **clients,
                           size_t room)
{
    size_t count = 0;
    for (const struct client *each = TAILQ_LAST(&server->clients, client_list);
         each && count < room; each = TAILQ_PREV(each, client_list, link))
        clients[count++] = &each->info;
    return count;
}
