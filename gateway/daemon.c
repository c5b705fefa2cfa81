#include "gateway/daemon.h"

#include "gateway/control/service.h"
#include "gateway/http/http.h"
#include "gateway/notify.h"
#include "gateway/reload.h"
#include "gateway/server/server.h"
#include "keller/bytes.h"
#include "keller/clock.h"

#include <event2/event.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

/* For the buses and the log together, so that SIGTERM ends the process within a second. */
#define STOP_LIMIT (900 * KELLER_MS)

/* Enough for a name in /etc/hosts. A slower one does not hold up the start. */
#define QUICK_LOOKUP (100 * KELLER_MS)

enum {
    EVENT_COUNT = 5
};

struct daemon {
    const char *path;
    bool verbose;
    struct log log;
    struct notifier notifier;
    struct event_base *base;
    struct event *events[EVENT_COUNT];
    struct site site;
    struct server *server;
    struct http *http;
    struct control_service *control;
    bool reported_hang;

    struct reload *reload; /* while the file is being read */
    bool is_reloading;     /* until the listeners have followed it too */
    bool must_reload_again;
};

static void log_warnings(struct daemon *daemon, const struct config *config)
{
    struct config_problems warnings;
    config_find_warnings(config, &warnings);
    for (size_t i = 0; daemon->path && i < problems_kept(&warnings); i++)
        log_line(&daemon->log, LEVEL_WARNING, "%s:%u: %s", daemon->path, warnings.items[i].line,
                 warnings.items[i].text);
}

/* Takes over `config`. Opens no listener yet. */
static bool configure(struct daemon *daemon, struct config *config)
{
    daemon->log.level = (int)(daemon->verbose ? LEVEL_DEBUG : config->gateway.log_level);
    log_warnings(daemon, config);
    bool buses_run = site_configure(&daemon->site, config);
    server_configure(daemon->server);
    bool has_http = http_configure(daemon->http);
    control_configure(daemon->control);
    site_release_retired(&daemon->site);
    return buses_run && has_http;
}

static bool start_serving(struct daemon *daemon, struct config *config)
{
    bool is_configured = configure(daemon, config);
    bool modbus_listens = server_listen(daemon->server, QUICK_LOOKUP);
    bool http_listens = http_listen(daemon->http, QUICK_LOOKUP);
    return is_configured && modbus_listens && http_listens;
}

static void end_reload(struct daemon *daemon, bool is_in_force)
{
    if (is_in_force)
        log_line(&daemon->log, LEVEL_INFO, "reloaded %s", daemon->path);
    else
        log_line(&daemon->log, LEVEL_ERROR,
                 "not reloaded: the running configuration stays in force");
    notify(&daemon->notifier, "READY=1");
    daemon->is_reloading = false;
    /* Signals that came meanwhile count as one, for the event loop's next turn. */
    if (daemon->must_reload_again)
        raise(SIGHUP);
    daemon->must_reload_again = false;
}

static void on_modbus_listening(void *context)
{
    struct daemon *daemon = context;
    /* Only now, as it may be moving to a port that Modbus has given up. */
    http_listen(daemon->http, 0);
    end_reload(daemon, true);
}

static void on_loaded(void *context, struct config *config)
{
    struct daemon *daemon = context;
    daemon->reload = NULL;
    if (!config) {
        end_reload(daemon, false);
        return;
    }
    configure(daemon, config);
    server_listen_gradually(daemon->server, on_modbus_listening, daemon);
}

static void on_reload(evutil_socket_t signal, short what, void *context)
{
    (void)signal;
    (void)what;
    struct daemon *daemon = context;
    if (!daemon->path) {
        log_line(&daemon->log, LEVEL_WARNING, "there is no configuration file to reload");
        return;
    }
    if (daemon->is_reloading) {
        daemon->must_reload_again = true;
        return;
    }
    notify(&daemon->notifier, "RELOADING=1");
    daemon->is_reloading = true;
    daemon->reload = reload_start(daemon->base, &daemon->log, daemon->path, on_loaded, daemon);
    if (!daemon->reload)
        end_reload(daemon, false);
}

static void on_stop(evutil_socket_t signal, short what, void *context)
{
    (void)signal;
    (void)what;
    struct daemon *daemon = context;
    notify(&daemon->notifier, "STOPPING=1");
    log_line(&daemon->log, LEVEL_INFO, "stopping");
    event_base_loopbreak(daemon->base);
}

static void on_mail(evutil_socket_t fd, short what, void *mailbox)
{
    (void)fd;
    (void)what;
    mailbox_deliver(mailbox);
}

static void feed_watchdog(struct daemon *daemon)
{
    bool is_alive = site_is_alive(&daemon->site, daemon->notifier.watchdog_period);
    if (is_alive)
        notify(&daemon->notifier, "WATCHDOG=1");
    else if (!daemon->reported_hang)
        log_line(&daemon->log, LEVEL_ERROR, "a bus thread hangs; leaving the restart to systemd");
    daemon->reported_hang = !is_alive;
}

static void on_tick(evutil_socket_t fd, short what, void *context)
{
    (void)fd;
    (void)what;
    struct daemon *daemon = context;
    server_tick(daemon->server);
    http_tick(daemon->http);
    control_tick(daemon->control);
    site_release_retired(&daemon->site);
    if (daemon->notifier.watchdog_period > 0)
        feed_watchdog(daemon);
}

static bool add_events(struct daemon *daemon)
{
    static const struct timeval one_second = {1, 0};
    struct mailbox *mailbox = &daemon->site.mailbox;
    const struct {
        evutil_socket_t source;
        short what;
        event_callback_fn callback;
        void *context;
        const struct timeval *period;
    } events[EVENT_COUNT] = {
        {SIGTERM, EV_SIGNAL, on_stop, daemon, NULL},    {SIGINT, EV_SIGNAL, on_stop, daemon, NULL},
        {SIGHUP, EV_SIGNAL, on_reload, daemon, NULL},   {-1, 0, on_tick, daemon, &one_second},
        {mailbox->fd, EV_READ, on_mail, mailbox, NULL},
    };
    for (size_t i = 0; i < EVENT_COUNT; i++) {
        daemon->events[i] =
            event_new(daemon->base, events[i].source, (short)(events[i].what | EV_PERSIST),
                      events[i].callback, events[i].context);
        if (!daemon->events[i] || event_add(daemon->events[i], events[i].period) != 0)
            return false;
    }
    return true;
}

static bool make_parts(struct daemon *daemon)
{
    struct site *site = &daemon->site;
    *site = (struct site){.log = &daemon->log, .started_at = keller_now()};
    daemon->base = mailbox_init(&site->mailbox) ? event_base_new() : NULL;
    if (!daemon->base || !add_events(daemon))
        return false;
    daemon->server = server_new(daemon->base, site);
    daemon->http = daemon->server ? http_new(daemon->base, site, daemon->server) : NULL;
    daemon->control = control_new(daemon->base, site, daemon->path);
    return daemon->http && daemon->control;
}

static void free_parts(struct daemon *daemon, int exit_status)
{
    int64_t deadline = keller_now() + STOP_LIMIT;
    reload_abandon(daemon->reload);
    control_free(daemon->control);
    http_free(daemon->http);
    server_free(daemon->server);
    /* A thread that hangs in a driver would wake to freed memory. */
    if (!site_stop(&daemon->site)) {
        log_flush(&daemon->log, deadline);
        _exit(exit_status);
    }
    config_free(daemon->site.config);
    for (size_t i = 0; i < EVENT_COUNT; i++)
        if (daemon->events[i])
            event_free(daemon->events[i]);
    if (daemon->base)
        event_base_free(daemon->base);
    mailbox_destroy(&daemon->site.mailbox);
    notifier_close(&daemon->notifier);
    log_close(&daemon->log, deadline);
}

/* The soft limit of 1024 is there for select(), which we do not use. */
static void raise_descriptor_limit(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

bool daemon_run(struct config *config, const char *path, bool verbose)
{
    struct daemon daemon = {.path = path, .verbose = verbose};
    notifier_open(&daemon.notifier);
    if (!log_init(&daemon.log, config->gateway.log_level)) {
        fputs("keller-gateway: cannot start: out of memory or threads\n", stderr);
        notifier_close(&daemon.notifier);
        config_free(config);
        return false;
    }
    signal(SIGPIPE, SIG_IGN);
    raise_descriptor_limit();
    log_line(&daemon.log, LEVEL_INFO, "keller-gateway " GATEWAY_VERSION " is starting");

    bool has_started = make_parts(&daemon);
    if (has_started) {
        has_started = start_serving(&daemon, config);
    } else {
        log_line(&daemon.log, LEVEL_ERROR, "cannot start: out of memory or file descriptors");
        config_free(config);
    }
    if (has_started) {
        notify(&daemon.notifier, "READY=1");
        event_base_dispatch(daemon.base);
    }
    free_parts(&daemon, has_started ? EXIT_SUCCESS : EXIT_FAILURE);
    return has_started;
}
