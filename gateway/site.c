#include "gateway/site.h"

#include "keller/clock.h"

#include <strings.h>

#define STOP_TIMEOUT (700 * KELLER_MS)

/* Stops every bus that is left in `buses`. One that hangs is never freed. */
static bool retire(struct site *site, struct bus *buses[MAX_BUSES])
{
    for (size_t i = 0; i < MAX_BUSES; i++)
        if (buses[i])
            bus_ask_to_stop(buses[i]);
    int64_t deadline = keller_now() + STOP_TIMEOUT;
    bool all_ended = true;
    for (size_t i = 0; i < MAX_BUSES; i++) {
        if (buses[i] && bus_await_stop(buses[i], deadline))
            site->retired[site->retired_count++] = buses[i];
        else if (buses[i])
            all_ended = false;
        buses[i] = NULL;
    }
    return all_ended;
}

static struct bus *take_unchanged_bus(struct site *site, const struct config *config, size_t index)
{
    for (size_t i = 0; site->config && i < site->config->bus_count; i++) {
        struct bus *bus = site->buses[i];
        if (bus && config_same_bus(site->config, i, config, index)) {
            site->buses[i] = NULL;
            return bus;
        }
    }
    return NULL;
}

bool site_configure(struct site *site, struct config *config)
{
    struct bus *kept[MAX_BUSES];
    for (size_t i = 0; i < config->bus_count; i++)
        kept[i] = take_unchanged_bus(site, config, i);
    /* The old thread must let go of a port before the new one can have it. */
    retire(site, site->buses);
    config_free(site->config);
    site->config = config;

    bool all_started = true;
    for (size_t i = 0; i < config->bus_count; i++) {
        site->buses[i] = kept[i] ? kept[i] : bus_start(config, i, &site->mailbox, site->log);
        if (!site->buses[i]) {
            log_line(site->log, LEVEL_ERROR,
                     "bus %s: cannot start: out of memory, threads or file descriptors",
                     config->buses[i].name);
            all_started = false;
        }
    }
    return all_started;
}

void site_release_retired(struct site *site)
{
    mailbox_deliver(&site->mailbox);
    while (site->retired_count > 0)
        bus_free(site->retired[--site->retired_count]);
}

bool site_stop(struct site *site)
{
    bool all_ended = retire(site, site->buses);
    site_release_retired(site);
    return all_ended;
}

bool site_is_alive(const struct site *site, int64_t limit)
{
    for (size_t i = 0; i < site->config->bus_count; i++)
        if (!site->buses[i] || keller_now() - bus_alive_at(site->buses[i]) > limit)
            return false;
    return true;
}

struct station *site_next_station(const struct site *site, struct site_cursor *cursor)
{
    for (; cursor->bus < site->config->bus_count; cursor->bus++, cursor->station = 0) {
        struct bus *bus = site->buses[cursor->bus];
        if (bus && cursor->station < bus_station_count(bus))
            return bus_station(bus, cursor->station++);
    }
    return NULL;
}

struct station *site_station_named(const struct site *site, const char *name)
{
    struct site_cursor cursor = {0};
    struct station *discovered = NULL;
    for (struct station *station; (station = site_next_station(site, &cursor));) {
        if (strcasecmp(station_config(station)->name, name) != 0 || !station_is_present(station))
            continue;
        if (!station_is_discovered(station))
            return station;
        discovered = station;
    }
    return discovered;
}
