#include "gateway/http/visitors.h"

#include "keller/clock.h"

#include <event2/event.h>
#include <stdbool.h>
#include <sys/socket.h>

/* A request that is larger than the server's limits is refused before it fills this. */
enum {
    MAX_UNREAD_INPUT = 16 * 1024
};

static bool has_ended(struct bufferevent *connection)
{
    /* Freeing a bufferevent clears its callbacks, whoever else still refers to it. */
    bufferevent_event_cb on_event = NULL;
    bufferevent_getcb(connection, NULL, NULL, &on_event, NULL);
    return on_event == NULL;
}

static void dismiss(struct visitor *visitor)
{
    /* The server sees the connection end, and frees the rest. */
    if (!has_ended(visitor->connection))
        shutdown(bufferevent_getfd(visitor->connection), SHUT_RDWR);
    bufferevent_decref(visitor->connection);
    *visitor = (struct visitor){0};
}

void visitors_sweep(struct visitors *visitors, int64_t arrived_before)
{
    for (struct visitor *each = visitors->slots; each < visitors->slots + MAX_VISITORS; each++)
        if (each->connection && (each->arrived_at < arrived_before || has_ended(each->connection)))
            dismiss(each);
}

struct bufferevent *visitors_admit(struct event_base *base, void *context)
{
    struct visitors *visitors = context;
    visitors_sweep(visitors, 0);
    struct visitor *oldest = visitors->slots;
    for (struct visitor *each = oldest; each < visitors->slots + MAX_VISITORS; each++)
        if (each->arrived_at < oldest->arrived_at)
            oldest = each;
    if (oldest->connection)
        dismiss(oldest);

    struct bufferevent *connection = bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE);
    if (connection) {
        bufferevent_setwatermark(connection, EV_READ, 0, MAX_UNREAD_INPUT);
        bufferevent_incref(connection);
        *oldest = (struct visitor){connection, keller_now()};
    }
    return connection;
}
