/* The bus thread: keeps the port open, and gives the wire to one task after another. */
#include "gateway/bus/private.h"

#include "gateway/bus/health.h"
#include "gateway/bus/identify.h"
#include "gateway/bus/poll.h"
#include "gateway/bus/steps.h"

#include <string.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>

#define REOPEN_INTERVAL (500 * KELLER_MS)
#define REVIEW_INTERVAL KELLER_SECOND
#define DISCOVERY_REST (2 * KELLER_SECOND)

void bus_on_trace(void *context, const struct keller_trace *trace)
{
    struct bus *bus = context;
    atomic_store_explicit(&bus->alive_at, trace->at, memory_order_relaxed);
    bus->heard_stray |= trace->kind == KELLER_TRACE_STRAY;
    bus_lock(bus);
    bus->view.frames[bus->view.frame_count++ % RECENT_FRAMES] = *trace;
    bus_unlock(bus);
    if (!log_wants(bus->log, LEVEL_DEBUG))
        return;
    char line[512];
    struct keller_text text = keller_text_in(line, sizeof line);
    keller_append_trace(&text, trace);
    log_line(bus->log, LEVEL_DEBUG, "bus %s: %s", bus->config.name, line);
}

static void fail_all_jobs(struct bus *bus)
{
    for (;;) {
        bus_lock(bus);
        struct job *job = bus->queue.first;
        if (job)
            queue_take(&bus->queue, job);
        bus_unlock(bus);
        if (!job)
            return;
        job_fail(job, MAP_NO_PATH);
        mailbox_post(bus->mailbox, job_with_followers(job));
    }
}

/* Logs the cause once, however often the port is tried. */
static void close_port(struct bus *bus, const char *cause)
{
    if (strcmp(cause, bus->view.port_failure.text) != 0)
        log_line(bus->log, LEVEL_ERROR, "bus %s: %s; trying again until it works", bus->config.name,
                 cause);
    bool is_first_failure = bus->view.port_failure.text[0] == '\0';
    bus_lock(bus);
    bus->view.port_is_open = false;
    bus->view.load = 0;
    keller_fail(&bus->view.port_failure, "%s", cause);
    bus_unlock(bus);
    keller_master_set_line(bus->master, NULL);
    for (size_t i = 0; is_first_failure && i < bus->station_count; i++)
        station_port_closed(&bus->stations[i]);
    fail_all_jobs(bus);
    bus->reopen_at = keller_now() + REOPEN_INTERVAL;
}

static void report_first_search(struct bus *bus)
{
    size_t found = 0;
    for (size_t i = 0; i < bus->station_count; i++)
        found += bus->stations[i].view.snapshot.family != NULL;
    bus->has_searched = true;
    log_line(bus->log, found > 0 ? LEVEL_INFO : LEVEL_WARNING,
             "bus %s: searched every address once, and keeps searching; devices so far: %zu%s",
             bus->config.name, found,
             found > 0 ? "" : "; check the power, the baud rate, and whether A and B are swapped");
}

/* Discovery has one probe in line at a time, so that it takes turns with missing devices. */
static void queue_discovery(struct bus *bus, size_t from, int64_t now)
{
    bus->next_to_discover = NULL;
    for (size_t i = from; i < from + bus->station_count && !bus->next_to_discover; i++) {
        struct station *station = &bus->stations[i % bus->station_count];
        if (!station->is_present) {
            bus->next_to_discover = station;
            bool starts_over = i >= bus->station_count;
            station->probe_due = now + (starts_over ? DISCOVERY_REST : 0);
            if (starts_over && !bus->has_searched)
                report_first_search(bus);
        }
    }
}

static void open_port(struct bus *bus)
{
    struct keller_error error;
    struct keller_line *line = keller_line_open(&bus->config.line, bus->stop_fd, &error);
    if (!line) {
        if (!bus->must_stop)
            close_port(bus, error.text);
        return;
    }
    log_line(bus->log, LEVEL_INFO, "bus %s: opened %s at %u baud", bus->config.name,
             bus->config.line.port, bus->config.line.baud);
    keller_master_set_line(bus->master, line);
    bus_lock(bus);
    bus->view.port_is_open = true;
    bus->view.port_failure.text[0] = '\0';
    bus_unlock(bus);
    int64_t now = keller_now();
    bus->opened_at = now;
    for (size_t i = 0; i < bus->station_count; i++)
        station_port_opened(&bus->stations[i], now);
    queue_discovery(bus, 0, now);
    bus->reviewed_at = now - REVIEW_INTERVAL;
}

static void warn_of_overload(struct bus *bus, double load, int64_t cycle)
{
    if (load <= 1 || bus->warned_of_overload)
        return;
    bus->warned_of_overload = true;
    log_line(bus->log, LEVEL_WARNING,
             "bus %s: the poll periods cannot fit on the wire: they ask for %.0f%% of it. "
             "poll_ms = %lld or more for every device would fit; so may fewer channels%s",
             bus->config.name, load * 100, (long long)(cycle / KELLER_MS * 11 / 100 + 1) * 10,
             bus->config.line.baud < 115200 ? ", or 115200 baud" : "");
}

/* What needs looking at about once a second. */
static void review(struct bus *bus, int64_t now)
{
    int64_t cycle = 0;
    double load = 0;
    bool is_settled = true;
    for (size_t i = 0; i < bus->station_count; i++) {
        struct station *station = &bus->stations[i];
        station_review(station, now);
        cycle += station_cycle(station);
        load += station_load(station);
        is_settled &= station->is_identified || station->is_missing;
    }
    for (size_t i = 0; i < bus->station_count; i++)
        station_set_max_age(&bus->stations[i], cycle);
    if (is_settled)
        warn_of_overload(bus, load, cycle);

    double recent = (double)bus->busy_since_review / (double)(now - bus->reviewed_at);
    bus_lock(bus);
    bus->view.cycle = cycle;
    bus->view.load += ((recent < 1 ? recent : 1) - bus->view.load) / 3;
    bus->view.echo = keller_master_wire(bus->master)->echo;
    bus->view.noise_bytes = keller_master_wire(bus->master)->noise_bytes;
    bus->view.tally = *keller_master_total(bus->master);
    bus_unlock(bus);
    bus->reviewed_at = now;
    bus->busy_since_review = 0;
}

/* Also fills in the station that is first in line for each task. */
static struct demand survey_stations(struct bus *bus, int64_t now,
                                     struct station *first[TASK_COUNT])
{
    struct demand demand = {KELLER_NEVER, KELLER_NEVER, KELLER_NEVER, 0, false};
    for (size_t i = 0; i < bus->station_count; i++) {
        struct station *station = &bus->stations[i];
        if (station->next_due < demand.poll_due) {
            demand.poll_due = station->next_due;
            first[TASK_POLL] = station;
        }
        if (station->probe_due < demand.probe_due) {
            demand.probe_due = station->probe_due;
            first[TASK_PROBE] = station;
        }
        if (!first[TASK_BACKGROUND] && station->background_slot < ITEM_COUNT &&
            station->failures == 0 && station->warm_at <= now)
            first[TASK_BACKGROUND] = station;
    }
    /* Values first: coefficients wait until every device has had its turn to give some. */
    bool values_wait = first[TASK_POLL] && demand.poll_due <= now &&
                       (!first[TASK_POLL]->is_identified || first[TASK_POLL]->unread_polls != 0);
    demand.has_background = first[TASK_BACKGROUND] && !values_wait;
    demand.probe_length = first[TASK_PROBE] ? station_probe_length(first[TASK_PROBE]) : 0;
    return demand;
}

/* A job waits while its device is being given a pause, or is waiting for its first probe. */
static int64_t job_due(const struct job *job)
{
    const struct station *station = job->station;
    if (job->kind >= JOB_COMMAND)
        return 0;
    bool awaits_probe = station->is_missing && !snapshot_is_lost(&station->view.snapshot) &&
                        job->kind != JOB_FORWARD;
    return keller_min(awaits_probe ? KELLER_NEVER : station->held_until, job->deadline);
}

/* With the lock held. */
static struct job *first_job(const struct bus *bus, int64_t now, int64_t *due)
{
    *due = KELLER_NEVER;
    for (struct job *job = bus->queue.first; job; job = job->next) {
        *due = keller_min(*due, job_due(job));
        if (*due <= now)
            return job;
    }
    return NULL;
}

static void run_job(struct bus *bus, struct job *job)
{
    if (job_step(job)) {
        mailbox_post(bus->mailbox, job_with_followers(job));
        return;
    }
    bus_lock(bus);
    /* No read may see a write half done; long reads take turns with other jobs. */
    if (job->kind == JOB_WRITE)
        queue_prepend(&bus->queue, job);
    else
        queue_append(&bus->queue, job);
    bus_unlock(bus);
}

static void run_own_task(struct bus *bus, enum task task, struct station *station)
{
    uint32_t answered = station_tally(station)->answered;
    struct item item;
    if (task != TASK_BACKGROUND)
        station_account(station,
                        station->is_identified ? station_poll(station) : station_identify(station),
                        answered);
    else if (station_next_to_fetch(station, &item))
        station_account(station, station_fetch(station, item), answered);

    if (station == bus->next_to_discover)
        queue_discovery(bus, (size_t)(station - bus->stations) + 1, keller_now());
}

static void idle(struct bus *bus, int64_t until)
{
    struct keller_line *line = keller_master_line(bus->master);
    struct pollfd watched[] = {{.fd = bus->wake_fd, .events = POLLIN},
                               {.fd = bus->stop_fd, .events = POLLIN},
                               {.fd = line ? keller_line_fd(line) : -1, .events = POLLIN}};
    keller_poll_until(watched, 3, until);
    eventfd_t ignored;
    if (watched[0].revents)
        eventfd_read(bus->wake_fd, &ignored);
}

static void take_turn(struct bus *bus, int64_t started_at)
{
    int64_t now = keller_now();
    int64_t wake_at = KELLER_NEVER;
    struct station *first[TASK_COUNT] = {0};
    struct demand demand = survey_stations(bus, now, first);

    bus_lock(bus);
    struct job *job = first_job(bus, now, &demand.job_due);
    enum task task = schedule_next(&bus->schedule, &demand, now, &wake_at);
    if (task == TASK_JOB)
        queue_take(&bus->queue, job);
    bus->is_idle = task == TASK_NONE;
    bus_unlock(bus);

    if (task == TASK_NONE) {
        bus->busy_since_review += now - started_at;
        idle(bus, keller_min(wake_at, bus->reviewed_at + REVIEW_INTERVAL));
        return;
    }
    if (task == TASK_JOB)
        run_job(bus, job);
    else if (first[task])
        run_own_task(bus, task, first[task]);

    int64_t ended_at = keller_now();
    /* A probe that finds its device has wasted nothing, and must not hold up the next. */
    if (task == TASK_PROBE && first[task] && !first[task]->is_missing)
        task = TASK_POLL;
    if (task == TASK_PROBE) {
        bus_lock(bus);
        first_job(bus, ended_at, &demand.job_due);
        bus_unlock(bus);
    }
    schedule_done(&bus->schedule, task, now, ended_at, keller_min(demand.poll_due, demand.job_due));
    bus->busy_since_review += ended_at - started_at;
}

static void work(struct bus *bus)
{
    struct keller_line *line = keller_master_line(bus->master);
    int64_t now = keller_now();
    enum keller_status status = KELLER_OK;
    if (now - bus->reviewed_at >= REVIEW_INTERVAL) {
        review(bus, now);
        status = keller_line_check_name(line);
    }
    /* The task is chosen after the gap, so that a job which arrives during it goes at once. */
    if (status == KELLER_OK)
        status = keller_master_await_gap(bus->master);
    if (status == KELLER_LINE_DOWN) {
        struct keller_error cause;
        keller_fail(&cause, "%s", keller_line_failure(line));
        close_port(bus, cause.text);
        return;
    }
    for (size_t i = 0; bus->heard_stray && i < bus->station_count; i++)
        station_sync(&bus->stations[i]);
    bus->heard_stray = false;
    if (status == KELLER_OK)
        take_turn(bus, now);
}

void *bus_thread(void *context)
{
    struct bus *bus = context;
    keller_ask_for_punctuality();
    prctl(PR_SET_NAME, "bus");
    while (!bus->must_stop) {
        atomic_store_explicit(&bus->alive_at, keller_now(), memory_order_relaxed);
        if (keller_master_line(bus->master))
            work(bus);
        else if (keller_now() >= bus->reopen_at)
            open_port(bus);
        else
            idle(bus, bus->reopen_at);
    }
    bus_lock(bus);
    bus->has_ended = true;
    bus_unlock(bus);
    fail_all_jobs(bus);
    keller_master_set_line(bus->master, NULL);
    eventfd_write(bus->stopped_fd, 1);
    return NULL;
}
