#include "gateway/bus/core.h"

#define PROBE_INTERVAL KELLER_SECOND
#define NEVER_HEARD_LIMIT (2 * KELLER_SECOND)
#define LONG_STEP (100 * KELLER_MS)

/* How far its payback may be behind. Values come first, so they go on longest. */
#define SWEEP_CREDIT (2 * KELLER_SECOND)
#define JOB_CREDIT (15 * KELLER_SECOND)
#define POLL_CREDIT (20 * KELLER_SECOND)
#define LARGEST_DEBT (30 * KELLER_SECOND)

enum {
    WASTE_PAYBACK = 10,
    PROBE_PAYBACK = 31,
    TRIES_IF_ALIVE = 4, /* times those of a silent device */
    AS_BEFORE = -1,
};

#define IN(state) (1U << STATION_##state)
#define IDENTIFIED (IN(CONFIGURING) | IN(READING) | IN(ONLINE))
#define TURNED_AWAY (IN(OFFLINE) | IN(WRONG_SERIAL) | IN(CLASH))
#define IDENTIFYING (IN(VACANT) | IN(STARTING) | IN(UNHEARD) | IN(RECHECKING) | TURNED_AWAY)
#define PRESENT (~(IN(UNUSED) | IN(VACANT)))

// clang-format off
static const struct {
    enum keller_status (*work)(struct station *station); /* what is asked next */
    enum task task;                                      /* what the wire may spend on that */
    int shown;                                           /* the state that clients see */
} states[] = {
    [STATION_UNUSED]       = {NULL,                       TASK_NONE,  DEVICE_STARTING},
    [STATION_VACANT]       = {station_identify,           TASK_PROBE, DEVICE_STARTING},
    [STATION_NO_PORT]      = {NULL,                       TASK_NONE,  DEVICE_OFFLINE},
    [STATION_STARTING]     = {station_identify,           TASK_POLL,  AS_BEFORE},
    [STATION_UNHEARD]      = {station_identify,           TASK_PROBE, AS_BEFORE},
    [STATION_RECHECKING]   = {station_identify,           TASK_POLL,  AS_BEFORE},
    [STATION_CONFIGURING]  = {station_read_configuration, TASK_POLL,  AS_BEFORE},
    [STATION_READING]      = {station_poll,               TASK_POLL,  AS_BEFORE},
    [STATION_ONLINE]       = {station_poll,               TASK_POLL,  DEVICE_ONLINE},
    [STATION_OFFLINE]      = {station_identify,           TASK_PROBE, DEVICE_OFFLINE},
    [STATION_WRONG_SERIAL] = {station_identify,           TASK_PROBE, DEVICE_WRONG_SERIAL},
    [STATION_CLASH]        = {station_identify,           TASK_PROBE, DEVICE_OFFLINE},
};

static const struct {
    unsigned from;
    enum station_state to;
} transitions[] = {
    [EVENT_DROPPED]          = {~0U,                       STATION_UNUSED},
    [EVENT_VACATED]          = {~IN(VACANT),               STATION_VACANT},
    [EVENT_STARTED]          = {IN(UNUSED) | IN(NO_PORT),  STATION_STARTING},
    [EVENT_PORT_CLOSED]      = {~IN(VACANT),               STATION_NO_PORT},
    [EVENT_FAILED]           = {IN(STARTING),              STATION_UNHEARD},
    [EVENT_FAILED_TOO_OFTEN] = {PRESENT & ~IN(NO_PORT),    STATION_OFFLINE},
    [EVENT_DOUBT]            = {IDENTIFIED,                STATION_RECHECKING},
    [EVENT_IDENTIFIED]       = {IDENTIFYING,               STATION_CONFIGURING},
    [EVENT_WRONG_SERIAL]     = {IDENTIFYING,               STATION_WRONG_SERIAL},
    [EVENT_CLASH]            = {IDENTIFYING,               STATION_CLASH},
    [EVENT_SETTINGS_CHANGED] = {IDENTIFIED,                STATION_CONFIGURING},
    [EVENT_CHANNELS_KNOWN]   = {IDENTIFIED,                STATION_READING},
    [EVENT_ALL_READ]         = {IN(READING),               STATION_ONLINE},
};
// clang-format on

static bool is_in(const struct station *station, unsigned mask)
{
    return (mask >> station->state & 1) != 0;
}

bool station_is_identified(const struct station *station)
{
    return is_in(station, IDENTIFIED);
}

bool station_is_ready(const struct station *station)
{
    return is_in(station, IN(READING) | IN(ONLINE));
}

bool station_is_present(const struct station *station)
{
    return is_in(station, PRESENT);
}

static void append_failure(const struct station *station, struct keller_text *text)
{
    const struct health *health = &station->health;
    bool bus_works = false;
    for (const struct station *each = station->bus->stations; each; each = each->next)
        bus_works |= each->state == STATION_ONLINE;
    keller_append(text, "%s; ", keller_status_text(health->last_failure));
    if (health->last_failure == KELLER_WRONG_ECHO)
        keller_append(text, "write echo = auto");
    else if (keller_outcome_of(health->last_failure) == KELLER_IN_DOUBT)
        keller_append(text, "it does so again and again; check its power supply");
    else if (health->last_failure == KELLER_BAD_FRAME)
        keller_append(text, bus_works
                                ? "likely an address clash (two devices on one address), or "
                                  "interference"
                                : "check the baud rate and parity, whether A and B are swapped, "
                                  "and for an address clash or a second master");
    else if (health->failed_function == KELLER_F48_INITIALISE && health->shows_life)
        keller_append(text,
                      "is this a KELLER device? For another maker's, write protocol = modbus");
    else if (health->shows_life)
        keller_append(text, "that is to F%u, though it answers other requests",
                      health->failed_function);
    else
        keller_append(text, bus_works ? "other devices answer, so check this one's power, wiring, "
                                        "address and baud rate"
                                      : "check the power, the address, the baud rate, and whether "
                                        "A and B are swapped");
}

static void append_cause(const struct station *station, struct keller_text *text)
{
    if (station->state == STATION_NO_PORT)
        keller_append(text, "%s", keller_status_text(KELLER_LINE_DOWN));
    else if (station->state == STATION_OFFLINE)
        append_failure(station, text);
    else if (station->state == STATION_WRONG_SERIAL)
        keller_append(text,
                      "serial number %lu answers where %lld is expected; if the device was "
                      "replaced, change serial in the configuration",
                      (unsigned long)station->device.serial, (long long)station->config.serial);
    else if (station->state == STATION_CLASH)
        keller_append(text, "address clash: two devices answer; connect one at a time and give it "
                            "its own address with `keller-gateway set-address`");
}

/* Sets what clients see, and logs what is news to them. */
static void show(struct station *station, enum station_state before)
{
    struct station_view *view = &station->view;
    int shown = states[station->state].shown;
    view->snapshot.port_is_closed = station->state == STATION_NO_PORT;
    if (before == STATION_NO_PORT || view->snapshot.state == DEVICE_STARTING)
        view->cause[0] = '\0';
    if (shown == AS_BEFORE)
        return;
    bool is_news = (int)view->snapshot.state != shown ||
                   (shown != DEVICE_ONLINE && view->cause[0] == '\0') ||
                   (station->state == STATION_CLASH && before != STATION_CLASH);
    view->snapshot.state = (enum device_state)shown;
    struct keller_text cause = keller_text_in(view->cause, sizeof view->cause);
    append_cause(station, &cause);
    if (!is_news || !is_in(station, TURNED_AWAY | IN(ONLINE)))
        return;

    char details[CAUSE_SIZE];
    struct keller_text text = keller_text_in(details, sizeof details);
    if (shown == DEVICE_ONLINE)
        station->protocol->describe(station, &text);
    station_log(station, shown == DEVICE_ONLINE ? LEVEL_INFO : LEVEL_WARNING,
                "%s (bus %s, address %u): %s%s", device_state_text(view->snapshot.state),
                station->bus->config.name, station->device.address, view->cause, details);
}

static void enter(struct station *station, int64_t now)
{
    struct snapshot *snapshot = &station->view.snapshot;
    station->due = now;
    switch (station->state) {
    case STATION_UNUSED:
    case STATION_VACANT:
        station->generation++;
        *snapshot = (struct snapshot){.address = station->device.address};
        station->due = KELLER_NEVER;
        break;
    case STATION_STARTING:
        station->health.failures = station->health.silences = 0;
        break;
    case STATION_RECHECKING:
        snapshot_forget(snapshot, 0, ITEM_COUNT);
        break;
    case STATION_CONFIGURING:
        station->identification.transcript.count = 0;
        break;
    case STATION_READING:
        station_plan_polls(station);
        break;
    case STATION_ONLINE:
        station->health.failures = 0;
        station_sweep_at(station, now);
        break;
    case STATION_OFFLINE:
    case STATION_WRONG_SERIAL:
    case STATION_CLASH:
        station->health.failures = 0;
        station->due = now + PROBE_INTERVAL;
        break;
    case STATION_NO_PORT:
    case STATION_UNHEARD:
        break;
    }
}

void station_handle(struct station *station, enum station_event event)
{
    enum station_state before = station->state;
    if (!is_in(station, transitions[event].from))
        return;
    int64_t now = bus_now(station->bus);
    int64_t place_in_line = keller_min(station->due, now);
    station->state = transitions[event].to;
    station->task = states[station->state].task;
    if (station->state != before)
        station->health.state_since = now;
    /* It keeps its place, so that each device has values before the next is identified. */
    enter(station, is_in(station, IDENTIFIED) ? place_in_line : now);
    show(station, before);
    station_line_up(station);
}

static void fail_probe(struct station *station, int64_t now)
{
    struct bus *bus = station->bus;
    char cause[CAUSE_SIZE];
    struct keller_text text = keller_text_in(cause, sizeof cause);
    switch (station->state) {
    case STATION_VACANT:
        station->due = KELLER_NEVER;
        station->health.failures = 0;
        /* Once for the bus, since noise would garble every address in turn. */
        if (station->health.last_failure == KELLER_TIMEOUT || bus->warned_of_garbled_address)
            break;
        bus->warned_of_garbled_address = true;
        append_failure(station, &text);
        bus_log(bus, LEVEL_WARNING, "searching address %u: %s", station->device.address, cause);
        break;
    case STATION_UNHEARD:
        station->due = now + (station->health.failures > 1 ? RETRY_PAUSE : 0);
        break;
    default:
        station_handle(station, EVENT_FAILED_TOO_OFTEN);
        break;
    }
}

/* The first values of a slow device, or a long reading of it, must not hold up the others. */
static void go_to_back_of_line(struct station *station, int64_t now)
{
    station->due = keller_max(station->due, now);
    for (size_t poll = 0; poll < POLL_COUNT; poll++)
        station->polls.due[poll] = keller_max(station->polls.due[poll], now);
}

bool station_work(struct station *station)
{
    struct health *health = &station->health;
    int64_t began_at = bus_now(station->bus);
    enum keller_status status = states[station->state].work(station);
    enum keller_outcome outcome = keller_outcome_of(status);
    int64_t now = bus_now(station->bus);
    /* A logger that is warming up keeps its place, or it might be asleep again by its turn. */
    if (now - began_at > LONG_STEP && (station->state != STATION_ONLINE || status == KELLER_BUSY) &&
        station_warm_at(station) <= now)
        go_to_back_of_line(station, now);
    if (outcome == KELLER_DONE || outcome == KELLER_UNTRIED)
        return true;
    health->last_failure = status;
    /* Reading the configuration has had its retries already. */
    health->failures += station->state == STATION_CONFIGURING ? TRIES_IF_ALIVE : 1;
    if (outcome != KELLER_LOST && health->failures > TRIES_IF_ALIVE)
        health->held_until = now + RETRY_PAUSE;
    station_handle(station, EVENT_FAILED);
    if (station->task == TASK_PROBE)
        fail_probe(station, now);
    return false;
}

static bool has_failed_too_often(const struct station *station, int64_t now)
{
    const struct health *health = &station->health;
    int64_t tries = station->bus->config.retries + 1;
    /* One request that goes unanswered may be one that the device does not know. */
    bool is_silent = health->silences >= keller_max(tries, health->failures > 0 ? 1 : 2);
    if (station->state != STATION_UNHEARD)
        return station->task == TASK_POLL &&
               (is_silent || health->failures >= TRIES_IF_ALIVE * keller_max(tries, 3));
    /* Probes may be long in coming, where many devices are missing. */
    int64_t overdue = now - health->state_since - station->protocol->first_answer_within;
    return !station->identification.answers_late && overdue >= 0 &&
           (health->failures >= tries || overdue > NEVER_HEARD_LIMIT);
}

static void heed_master(struct station *station, int64_t now)
{
    const struct keller_tally *tally = station_tally(station);
    struct identification *known = &station->identification;
    struct snapshot *snapshot = &station->view.snapshot;
    if (tally->doubled_replies != known->doubled_replies) {
        /* The latest values may be the other device's, and of any channel. */
        snapshot_spoil(snapshot, KELLER_NEVER);
        known->may_have_twin = true;
    }
    if (station_is_identified(station) && tally->epoch != known->epoch) {
        if (tally->restarts != snapshot->restarts)
            station_log(station, LEVEL_INFO, "has restarted; reading its identity again");
        station->health.failures++;
        station_handle(station, EVENT_DOUBT);
    }
    /* It is there, only slower than a short probe waits. Let it finish what it has been asked. */
    if (station->task == TASK_PROBE && tally->late_replies != known->late_replies) {
        known->answers_late = true;
        station->due = now + SLOWEST_REPLY;
    }
    known->doubled_replies = tally->doubled_replies;
    known->late_replies = tally->late_replies;
    snapshot->restarts = tally->restarts;
    snapshot->good_exchanges = tally->answered;
    snapshot->timeouts = tally->timeouts;
    snapshot->bad_frames = tally->bad_frames;
}

void station_catch_up(struct station *station)
{
    int64_t now = bus_now(station->bus);
    heed_master(station, now);
    if (station->identification.settings_have_changed)
        station_handle(station, EVENT_SETTINGS_CHANGED);
    station->identification.settings_have_changed = false;
    if (station->polls.unread == 0)
        station_handle(station, EVENT_ALL_READ);
    /* Where nothing is polled, only a probe can find out whether the device has gone. */
    if (station->state == STATION_ONLINE && station->health.silences > 0 &&
        station->due == KELLER_NEVER)
        station_handle(station, EVENT_DOUBT);
    if (has_failed_too_often(station, now))
        station_handle(station, EVENT_FAILED_TOO_OFTEN);
    int64_t warm_at = station_warm_at(station);
    station->polls.warm_at = warm_at == KELLER_NEVER ? 0 : warm_at;
    station_line_up(station);
}

static int64_t ready_at(const struct station *station, int64_t credit)
{
    return keller_max(station->health.held_until, station->health.waste_paid_at - credit);
}

int64_t station_ready_for_job_at(const struct station *station)
{
    return ready_at(station, JOB_CREDIT);
}

void station_line_up(struct station *station)
{
    int64_t warm_at = 0;
    if (station_is_ready(station)) {
        station->due = KELLER_NEVER;
        for (size_t poll = 0; poll < POLL_COUNT; poll++)
            station->due = keller_min(station->due, station->polls.due[poll]);
        warm_at = station->polls.warm_at;
    }
    station->ready_at =
        keller_max(station->due, keller_max(ready_at(station, POLL_CREDIT), warm_at));
    if (station->task == TASK_NONE)
        station->ready_at = KELLER_NEVER;
    station->sweep_ready_at = station->state == STATION_ONLINE
                                  ? keller_max(station->sweep.due, ready_at(station, SWEEP_CREDIT))
                                  : KELLER_NEVER;
}

void station_charge(struct station *station, int64_t waste)
{
    int64_t now = bus_now(station->bus);
    int64_t *paid_at = &station->health.waste_paid_at;
    if (station->task != TASK_PROBE)
        *paid_at =
            keller_min(keller_max(*paid_at, now) + WASTE_PAYBACK * waste, now + LARGEST_DEBT);
    else if (station->state != STATION_UNHEARD)
        station->due =
            keller_max(station->due, now + keller_min(PROBE_PAYBACK * waste, LARGEST_DEBT));
    station_line_up(station);
}
