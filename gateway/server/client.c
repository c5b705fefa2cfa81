/* One connection. Its requests are answered in order, one at a time. */
#include "gateway/server/private.h"

#include "keller/clock.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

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
    TAILQ_REMOVE(&server->clients, client, link);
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

static void take_request(struct client *client, const uint8_t *bytes, size_t length)
{
    struct server *server = client->server;
    struct request *request = &client->request;
    parse_request(bytes, length, request);
    int64_t now = keller_now();
    client->info.last_request = (struct request_note){
        now, request->unit, request->function, request->first, request->count, 0};
    client->info.requests++;
    server->counts.requests++;
    TAILQ_REMOVE(&server->clients, client, link);
    TAILQ_INSERT_TAIL(&server->clients, client, link);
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
        take_request(client, client->input + taken, length);
        taken += length;
    }
    client->buffered -= taken;
    memmove(client->input, client->input + taken, client->buffered);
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
    proceed(client, false);
}

static void on_job_done(struct job *job)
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
    } else if (job_withdraw(job)) {
        job->exception = MAP_BUSY;
        on_job_done(job);
        free(job);
    }
}

enum map_exception client_await(struct client *client, struct job *job)
{
    int64_t timeout_ms = client->server->site->config->gateway.request_timeout_ms;
    bool is_write = job_changes_device(job);
    job->deadline = client->info.last_request.at + timeout_ms * KELLER_MS;
    job->on_done = on_job_done;
    job->owner = client;
    memcpy(job->client, client->info.peer.text, sizeof job->client);

    /* A read may outlive half a connection; a write that nobody waits for must not happen. */
    client->is_broken |= is_write && socket_shows(client, POLLRDHUP);
    enum map_exception refusal = client->is_broken ? MAP_BUSY : job_submit(job);
    if (refusal != MAP_OK) {
        free(job);
        return refusal;
    }
    client->job = job;
    const struct timeval timeout = {(time_t)(timeout_ms / 1000),
                                    (suseconds_t)(timeout_ms % 1000 * 1000)};
    wait_for(client, is_write ? EV_CLOSED : 0, &timeout);
    return MAP_OK;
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
    TAILQ_INSERT_TAIL(&server->clients, client, link);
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
