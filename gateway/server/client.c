/* One connection. Its requests are answered in order, one at a time. */
#include "gateway/server/private.h"

#include "keller/clock.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* The event loop's timers may be a few milliseconds late, and the answer must not be. */
#define TIMER_SLACK (10 * KELLER_MS)

/* Caps what a client that never reads can tie up in the kernel. */
enum {
    SEND_BUFFER = 64 * 1024
};

static void on_waiter(evutil_socket_t fd, short what, void *context);

void client_close(struct client *client, const char *reason)
{
    struct server *server = client->server;
    log_line(server->site->log, LEVEL_DEBUG, "client %s: closed: %s", client->info.peer.text,
             reason);
    if (client->job)
        job_abandon(client->job);
    list_remove(&server->clients, &client->link);
    server->counts.clients--;
    if (client->readable)
        event_free(client->readable);
    if (client->waiter)
        event_free(client->waiter);
    close(client->fd);
    free(client);
}

static bool socket_shows(const struct client *client, short events)
{
    struct pollfd watched = {.fd = client->fd, .events = events};
    return poll(&watched, 1, 0) == 1;
}

static void wait_for(struct client *client, short what, const struct timeval *timeout)
{
    event_assign(client->waiter, client->server->base, what ? client->fd : -1, what, on_waiter,
                 client);
    client->is_broken |= event_add(client->waiter, timeout) != 0;
}

static void note_arrival(struct client *client)
{
    client->arrival_count += client->arrival_count < MAX_ARRIVALS;
    client->arrivals[client->arrival_count - 1] = (struct arrival){client->buffered, keller_now()};
}

/* When the input up to `end` was all there. */
static int64_t arrival_of(const struct client *client, size_t end)
{
    const struct arrival *arrival = client->arrivals;
    while (arrival->end < end)
        arrival++;
    return arrival->at;
}

static void drop_input(struct client *client, size_t count)
{
    client->buffered -= count;
    memmove(client->input, client->input + count, client->buffered);
    size_t kept = 0;
    for (size_t i = 0; i < client->arrival_count; i++)
        if (client->arrivals[i].end > count)
            client->arrivals[kept++] =
                (struct arrival){client->arrivals[i].end - count, client->arrivals[i].at};
    client->arrival_count = kept;
}

static void take_request(struct client *client, size_t offset, size_t length)
{
    struct server *server = client->server;
    struct request *request = &client->request;
    parse_request(client->input + offset, length, request);
    int64_t arrived_at = arrival_of(client, offset + length);
    int64_t timeout = server->site->config->gateway.request_timeout_ms * KELLER_MS;
    client->deadline = arrived_at + timeout - keller_min(TIMER_SLACK, timeout / 10);
    client->info.last_request = (struct request_note){
        arrived_at, request->unit, request->function, request->first, request->count, 0};
    client->info.requests++;
    server->counts.requests++;
    list_remove(&server->clients, &client->link);
    list_append(&server->clients, &client->link, client);
    dispatch(client);
}

/* Answers requests until one has to wait. Returns how the rest of the input looks. */
static enum framing take_requests(struct client *client, bool is_backlog)
{
    size_t taken = 0;
    size_t length = 0;
    enum framing framing = FRAME_INCOMPLETE;
    while (!client->job && !client->is_broken &&
           (framing = frame_request(client->input + taken, client->buffered - taken, &length)) ==
               FRAME_COMPLETE) {
        /* A client that waits for each reply always has room for it; asking would cost a call. */
        if ((is_backlog || taken + length < client->buffered) && !socket_shows(client, POLLOUT)) {
            wait_for(client, EV_WRITE, NULL);
            break;
        }
        take_request(client, taken, length);
        taken += length;
    }
    drop_input(client, taken);
    return framing;
}

static void set_reading(struct client *client, bool wanted)
{
    if (wanted == client->is_reading)
        return;
    client->is_reading = wanted;
    client->is_broken |= (wanted ? event_add(client->readable, NULL) : event_del(client->readable));
}

/* May close the client. */
static void proceed(struct client *client, bool is_backlog)
{
    bool was_waiting = event_pending(client->waiter, EV_WRITE, NULL) || client->job;
    enum framing framing = was_waiting ? FRAME_COMPLETE : take_requests(client, is_backlog);
    set_reading(client, !client->has_hung_up && client->buffered < sizeof client->input);
    if (framing == FRAME_NOT_MODBUS) {
        log_line(client->server->site->log, server_complaint_level(client->server),
                 "client %s: closed: what it sends is not Modbus TCP; is it set to RTU over TCP, "
                 "or is it a web browser?",
                 client->info.peer.text);
        client_close(client, "not Modbus TCP");
    } else if (client->is_broken) {
        client_close(client, "it has left, or does not read its replies");
    } else if (client->has_hung_up && framing == FRAME_INCOMPLETE) {
        client_close(client, "it has hung up");
    }
}

static void on_readable(evutil_socket_t fd, short what, void *context)
{
    (void)what;
    struct client *client = context;
    ssize_t count =
        recv(fd, client->input + client->buffered, sizeof client->input - client->buffered, 0);
    if (count > 0)
        client->buffered += (size_t)count;
    else if (count == 0)
        client->has_hung_up = true;
    else if (errno != EAGAIN && errno != EINTR)
        client->is_broken = true;
    if (count > 0)
        note_arrival(client);
    proceed(client, false);
}

void client_on_job_done(struct job *job)
{
    struct client *client = job->owner;
    event_del(client->waiter);
    client->job = NULL;
    dispatch_result(client, job);
    proceed(client, true);
}

static void on_waiter(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    struct client *client = context;
    struct job *job = client->job;
    if (!job) {
        proceed(client, true);
    } else if (what & EV_CLOSED) {
        client_close(client, "it has left");
    } else if (dispatch_timeout(client, job)) {
        client->job = NULL;
        proceed(client, true);
    }
}

bool client_has_left(struct client *client)
{
    client->is_broken |= socket_shows(client, POLLRDHUP);
    return client->is_broken;
}

void client_await(struct client *client, struct job *job)
{
    int64_t left = keller_max(client->deadline - keller_now(), 0);
    const struct timeval timeout = {(time_t)(left / KELLER_SECOND),
                                    (suseconds_t)(left % KELLER_SECOND / KELLER_US)};
    client->job = job;
    /* The loop's idea of the time is that of its last wake-up. */
    event_base_update_cache_time(client->server->base);
    wait_for(client, job->changes_device ? EV_CLOSED : 0, &timeout);
}

void client_accept(struct entrance *entrance, int fd, const struct peer *peer)
{
    struct server *server = entrance->server;
    struct client *client = calloc(1, sizeof *client);
    if (!client) {
        close(fd);
        return;
    }
    client->server = server;
    client->entrance = entrance;
    client->fd = fd;
    client->info = (struct client_info){
        .peer = *peer, .listener = entrance->listener.endpoint, .connected_at = keller_now()};
    list_append(&server->clients, &client->link, client);
    server->counts.clients++;

    const int send_buffer = SEND_BUFFER;
    setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &send_buffer, sizeof send_buffer);
    client->readable = event_new(server->base, fd, EV_READ | EV_PERSIST, on_readable, client);
    client->waiter = event_new(server->base, -1, 0, on_waiter, client);
    log_line(server->site->log, LEVEL_DEBUG, "client %s: connected", peer->text);
    if (client->readable && client->waiter)
        proceed(client, false);
    else
        client_close(client, "out of memory");
}
