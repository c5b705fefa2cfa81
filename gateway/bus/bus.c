/* The event loop's side of a bus: making it, ending it, and the two places where they meet. */
#include "gateway/bus/private.h"

#include "gateway/bus/health.h"
#include "gateway/bus/refusal.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

/* The deepest call holds a few frames and one log line; the default would reserve 8 MB. */
#define THREAD_STACK_SIZE ((size_t)1024 * 1024)

static void add_station(struct bus *bus, const struct device_config *config, bool is_discovered)
{
    struct station *station = &bus->stations[bus->station_count++];
    station->bus = bus;
    station->config = *config;
    station->is_discovered = is_discovered;
    station_init(station);
}

static struct bus *bus_with_stations(const struct config *config, size_t index)
{
    struct address_set open_addresses = config->buses[index].discover;
    size_t count = 0;
    for (size_t i = 0; i < config->device_count; i++) {
        const struct device_config *device = &config->devices[i];
        count += device->bus == index;
        if (device->bus == index && device->address <= KELLER_LAST_BUS_ADDRESS)
            open_addresses.has[device->address] = false;
    }
    for (size_t address = 1; address <= KELLER_LAST_BUS_ADDRESS; address++)
        count += open_addresses.has[address];

    struct bus *bus = calloc(1, sizeof *bus + count * sizeof bus->stations[0]);
    if (!bus)
        return NULL;
    bus->config = config->buses[index];
    struct keller_master_settings settings = master_settings_of(&bus->config);
    settings.on_trace = bus_on_trace;
    settings.context = bus;
    bus->master = keller_master_new(&settings);
    if (!bus->master) {
        free(bus);
        return NULL;
    }
    for (size_t i = 0; i < config->device_count; i++)
        if (config->devices[i].bus == index)
            add_station(bus, &config->devices[i], false);
    for (unsigned address = 1; address <= KELLER_LAST_BUS_ADDRESS; address++) {
        if (open_addresses.has[address]) {
            struct device_config device = config_discovered_device(config, index, (uint8_t)address);
            add_station(bus, &device, true);
        }
    }
    return bus;
}

/* Signals are for the event loop. */
static bool start_thread(struct bus *bus)
{
    sigset_t all;
    sigset_t before;
    pthread_attr_t attributes;
    sigfillset(&all);
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, THREAD_STACK_SIZE);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    bool started = pthread_create(&bus->thread, &attributes, bus_thread, bus) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    return started;
}

struct bus *bus_start(const struct config *config, size_t index, struct mailbox *mailbox,
                      struct log *log)
{
    struct bus *bus = bus_with_stations(config, index);
    if (!bus)
        return NULL;
    bus->log = log;
    bus->mailbox = mailbox;
    bus->wake_fd = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    bus->stop_fd = eventfd(0, EFD_CLOEXEC);
    bus->stopped_fd = eventfd(0, EFD_CLOEXEC);
    bus->alive_at = keller_now();
    pthread_mutex_init(&bus->lock, NULL);
    if (bus->wake_fd >= 0 && bus->stop_fd >= 0 && bus->stopped_fd >= 0 && start_thread(bus))
        return bus;
    bus_free(bus);
    return NULL;
}

void bus_ask_to_stop(struct bus *bus)
{
    bus->must_stop = true;
    eventfd_write(bus->stop_fd, 1);
}

bool bus_await_stop(struct bus *bus, int64_t deadline)
{
    struct pollfd stopped = {.fd = bus->stopped_fd, .events = POLLIN};
    if (keller_poll_until(&stopped, 1, deadline) == 1)
        return pthread_join(bus->thread, NULL) == 0;
    log_line(bus->log, LEVEL_ERROR, "bus %s: its thread hangs, most likely in the driver of %s",
             bus->config.name, bus->config.line.port);
    return false;
}

void bus_free(struct bus *bus)
{
    const int fds[] = {bus->wake_fd, bus->stop_fd, bus->stopped_fd};
    for (size_t i = 0; i < sizeof fds / sizeof fds[0]; i++)
        if (fds[i] >= 0)
            close(fds[i]);
    keller_master_free(bus->master);
    pthread_mutex_destroy(&bus->lock);
    free(bus);
}

const struct bus_config *bus_config(const struct bus *bus)
{
    return &bus->config;
}

void bus_copy_view(struct bus *bus, struct bus_view *view)
{
    bus_lock(bus);
    *view = bus->view;
    bus_unlock(bus);
}

int64_t bus_alive_at(const struct bus *bus)
{
    return bus->alive_at;
}

size_t bus_station_count(const struct bus *bus)
{
    return bus->station_count;
}

struct station *bus_station(struct bus *bus, size_t index)
{
    return &bus->stations[index];
}

const struct device_config *station_config(const struct station *station)
{
    return &station->config;
}

struct bus *station_bus(const struct station *station)
{
    return station->bus;
}

bool station_is_discovered(const struct station *station)
{
    return station->is_discovered;
}

bool station_is_present(const struct station *station)
{
    return station->is_present;
}

const struct station_view *station_hold(struct station *station)
{
    bus_lock(station->bus);
    return &station->view;
}

void station_release(struct station *station)
{
    bus_unlock(station->bus);
}

void station_copy_view(struct station *station, struct station_view *view)
{
    *view = *station_hold(station);
    station_release(station);
}

static enum map_exception admit(struct bus *bus, struct job *job)
{
    struct station *station = job->station;
    /* A device may ignore registers that it lacks, so probe it with what clients ask for. */
    if (job->kind == JOB_FORWARD && job->exchange.request.function >= 1 &&
        job->exchange.request.function <= 4)
        station->foreign_probe = job->exchange.request;
    if (bus->has_ended || station->view.snapshot.port_is_closed)
        return MAP_NO_PATH;
    if (job->kind < JOB_COMMAND && snapshot_is_lost(&station->view.snapshot))
        return MAP_NO_RESPONSE;
    if (bus->queue.count >= QUEUE_LIMIT)
        return MAP_BUSY;
    queue_append(&bus->queue, job);
    return MAP_OK;
}

enum map_exception job_submit(struct job *job)
{
    struct bus *bus = job->station->bus;
    bus_lock(bus);
    enum map_exception refusal = admit(bus, job);
    bool must_wake = refusal == MAP_OK && bus->is_idle;
    if (must_wake)
        bus->is_idle = false;
    bus_unlock(bus);
    if (must_wake)
        eventfd_write(bus->wake_fd, 1);
    return refusal;
}

bool job_withdraw(struct job *job)
{
    struct bus *bus = job->station->bus;
    bus_lock(bus);
    bool is_waiting = !job->started;
    if (is_waiting)
        queue_remove(&bus->queue, job);
    bus_unlock(bus);
    return is_waiting;
}

void job_abandon(struct job *job)
{
    job->abandoned = true;
    if (!job_withdraw(job))
        return;
    log_refused_job(job, "its client has left");
    free(job);
}
