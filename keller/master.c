#include "keller/master.h"

#include "keller/bytes.h"
#include "keller/clock.h"

#include <stdlib.h>

#define WAKING_PATIENCE (30 * KELLER_MS)

#define MODEM_PAUSE (400 * KELLER_MS)
#define MODEM_DELAY (2 * KELLER_SECOND)

/* Another maker's device may ignore both fences, so there only time can settle it. */
#define FOREIGN_SETTLES_AFTER (2 * KELLER_SECOND)

struct peer {
    const struct keller_family *family; /* NULL until it has answered F48 */
    bool foreign;

    bool unsettled;
    bool fence_unanswered;
    unsigned fence; /* which of its two fences is next */
    int64_t unsettled_at;

    bool uninitialised;
    bool serial_known;
    uint32_t serial;
    int64_t last_asked_at;
    struct keller_tally tally;
};

struct keller_master {
    struct keller_master_settings settings;
    struct keller_wire wire;
    int64_t bus_gap;
    struct keller_tally total;
    struct peer peers[256];
};

static const struct {
    enum keller_dialect dialect;
    uint8_t function;
    uint8_t length;
} fences[2][2] = {
    {{KELLER_NATIVE, KELLER_F69_READ_SERIAL, 0}, {KELLER_NATIVE, KELLER_F48_INITIALISE, 0}},
    /* "Read exception status" and "return query data". A refusal serves as well as a reply. */
    {{KELLER_MODBUS, 7, 0}, {KELLER_MODBUS, 8, 4}},
};

static void on_trace(void *context, const struct keller_trace *trace)
{
    struct keller_master *master = context;
    if (trace->kind == KELLER_TRACE_STRAY) {
        struct peer *peer = &master->peers[trace->address];
        /* Before its first answer, it may still be answering the master before us. */
        if (peer->unsettled || peer->tally.answered == 0) {
            peer->tally.late_replies++;
            master->total.late_replies++;
        } else {
            peer->tally.doubled_replies++;
            master->total.doubled_replies++;
            peer->tally.epoch++;
        }
    }
    if (master->settings.on_trace)
        master->settings.on_trace(master->settings.context, trace);
}

struct keller_master *keller_master_new(const struct keller_master_settings *settings)
{
    struct keller_master *master = calloc(1, sizeof *master);
    if (!master)
        return NULL;
    master->settings = *settings;
    master->wire.configured_echo = settings->echo;
    master->wire.on_trace = on_trace;
    master->wire.context = master;
    return master;
}

void keller_master_free(struct keller_master *master)
{
    if (master)
        keller_line_close(master->wire.line);
    free(master);
}

/* The silence that this peer needs. One that is not known yet gets the longest of all. */
static int64_t gap_of(const struct keller_master *master, const struct peer *peer)
{
    const struct keller_line_settings *line = keller_line_settings(master->wire.line);
    if (peer->foreign)
        return keller_max(keller_wire_time(line, 7) / 2, 1750 * KELLER_US);
    const struct keller_family *family = peer->family ? peer->family : keller_unknown_family();
    if (line->baud >= 115200)
        return family->gap_us_at_115200 * KELLER_US;
    /* The slow figures are character times at heart, so they grow with parity and stop bits. */
    int64_t gap = family->gap_us_at_9600 * KELLER_US;
    const struct keller_line_settings plain = {.baud = 9600};
    return keller_max(gap, gap * keller_wire_time(line, 1) / keller_wire_time(&plain, 1));
}

/* Every device hears every frame, and must see it end before the next begins. */
static void update_bus_gap(struct keller_master *master)
{
    master->bus_gap = 0;
    for (size_t i = 0; master->wire.line && i < KELLER_COUNT(master->peers); i++)
        if (master->peers[i].family || master->peers[i].foreign)
            master->bus_gap = keller_max(master->bus_gap, gap_of(master, &master->peers[i]));
}

void keller_master_set_line(struct keller_master *master, struct keller_line *line)
{
    keller_line_close(master->wire.line);
    master->wire.line = line;
    master->wire.echo = master->settings.echo;
    master->wire.heard_count = 0;
    master->wire.last_byte_at = 0;
    update_bus_gap(master);
}

void keller_master_mark_foreign(struct keller_master *master, uint8_t address)
{
    master->peers[address].foreign = true;
    update_bus_gap(master);
}

int64_t keller_master_gap(const struct keller_master *master)
{
    return master->settings.gap_is_fixed ? master->settings.gap : master->bus_gap;
}

static struct keller_timing timing_for(const struct keller_master *master, const struct peer *peer,
                                       const struct keller_request *request)
{
    const struct keller_family *family = peer->family ? peer->family : keller_unknown_family();
    int64_t latency = keller_line_latency(master->wire.line);
    struct keller_timing timing = {keller_master_gap(master), family->reply_within_ms * KELLER_MS,
                                   latency};
    if (!master->settings.gap_is_fixed)
        timing.gap = keller_max(timing.gap, gap_of(master, peer));
    if (request->patience > 0)
        timing.reply_within = keller_min(timing.reply_within, request->patience);
    timing.reply_within += latency;
    if (request->address == KELLER_MODEM_ADDRESS) {
        timing.reply_within += MODEM_DELAY;
        timing.pause = MODEM_PAUSE;
    }
    if (master->settings.timeout > 0)
        timing.reply_within = master->settings.timeout;
    return timing;
}

static bool is_answer(enum keller_status status)
{
    return status <= KELLER_RESTARTED;
}

static bool is_fence(const struct peer *peer, unsigned fence, const struct keller_request *request)
{
    return request->dialect == fences[peer->foreign][fence].dialect &&
           request->function == fences[peer->foreign][fence].function;
}

static void unsettle(struct peer *peer, unsigned fence, bool fence_unanswered)
{
    peer->unsettled = true;
    peer->unsettled_at = keller_now();
    peer->fence = fence;
    peer->fence_unanswered = fence_unanswered;
}

static void track_settling(struct peer *peer, const struct keller_request *request, bool answered)
{
    if (!answered && peer->unsettled)
        peer->fence_unanswered = true;
    else if (!answered)
        unsettle(peer, is_fence(peer, 1, request),
                 is_fence(peer, 0, request) || is_fence(peer, 1, request));
    else if (peer->unsettled && peer->fence_unanswered)
        unsettle(peer, !peer->fence, false);
    else
        peer->unsettled = false;
}

static void note_restart(struct keller_master *master, struct peer *peer)
{
    if (peer->uninitialised)
        return;
    peer->uninitialised = true;
    peer->tally.epoch++;
    if (peer->family) {
        peer->tally.restarts++;
        master->total.restarts++;
    }
}

/* Identity is learned from whatever passes, since a fence may be the one to see it change. */
static void track_identity(struct keller_master *master, struct peer *peer,
                           const struct keller_request *request, enum keller_status status,
                           const struct keller_reply *reply)
{
    if (status == KELLER_RESTARTED)
        note_restart(master, peer);
    if (status != KELLER_OK || request->dialect != KELLER_NATIVE)
        return;
    if (request->function == KELLER_F48_INITIALISE) {
        bool first_since_power_up = reply->data[5] == 0;
        if (first_since_power_up)
            note_restart(master, peer);
        peer->uninitialised = false;
        struct keller_identity identity = keller_identity_from(reply->data);
        peer->family = keller_family_of(&identity);
        update_bus_gap(master);
    } else if (request->function == KELLER_F69_READ_SERIAL) {
        uint32_t serial = keller_get32(reply->data);
        if (peer->serial_known && serial != peer->serial)
            peer->tally.epoch++;
        peer->serial = serial;
        peer->serial_known = true;
    }
}

static void count(struct keller_tally *tally, enum keller_status status)
{
    if (is_answer(status))
        tally->answered++;
    else if (status == KELLER_TIMEOUT)
        tally->timeouts++;
    else if (keller_is_lost(status))
        tally->bad_frames++;
}

static enum keller_status attempt(struct keller_master *master,
                                  const struct keller_request *request, struct keller_reply *reply,
                                  bool silence_is_expected)
{
    struct peer *peer = &master->peers[request->address];
    struct keller_timing timing = timing_for(master, peer, request);
    bool careless = peer->family && (peer->family->features & KELLER_EARLY_F3);
    uint32_t doubled = peer->tally.doubled_replies;
    enum keller_status status =
        keller_wire_exchange(&master->wire, request, &timing, careless, reply);
    peer->last_asked_at = keller_now();
    /* With a second device speaking for this address, the frame may answer anything. */
    if (is_answer(status) && peer->tally.doubled_replies != doubled)
        status = KELLER_BAD_FRAME;
    track_settling(peer, request, is_answer(status));
    track_identity(master, peer, request, status, reply);
    if (status != KELLER_TIMEOUT || !silence_is_expected) {
        count(&peer->tally, status);
        /* Silence at an address where nobody ever answered says nothing about the bus. */
        if (status != KELLER_TIMEOUT || peer->tally.answered > 0)
            count(&master->total, status);
    }
    return status;
}

static struct keller_request next_fence(const struct peer *peer, uint8_t address, int64_t patience)
{
    unsigned fence = peer->unsettled ? peer->fence : 0;
    return (struct keller_request){.dialect = fences[peer->foreign][fence].dialect,
                                   .address = address,
                                   .function = fences[peer->foreign][fence].function,
                                   .length = fences[peer->foreign][fence].length,
                                   .patience = patience};
}

static bool may_be_asleep(const struct keller_master *master, const struct peer *peer)
{
    if (peer->foreign || (peer->family && !(peer->family->features & KELLER_SLEEPS)))
        return false;
    int64_t last_traffic = peer->family ? peer->last_asked_at : master->wire.last_byte_at;
    return last_traffic == 0 || keller_now() - last_traffic > KELLER_MAY_SLEEP_AFTER_MS * KELLER_MS;
}

static enum keller_status settle(struct keller_master *master, struct peer *peer,
                                 const struct keller_request *request, struct keller_reply *reply)
{
    if (may_be_asleep(master, peer)) {
        struct keller_request call = next_fence(peer, request->address, WAKING_PATIENCE);
        enum keller_status status = attempt(master, &call, reply, true);
        if (!is_answer(status) && !keller_is_lost(status))
            return status;
    }
    if (peer->foreign && peer->unsettled &&
        keller_now() - peer->unsettled_at >
            keller_max(FOREIGN_SETTLES_AFTER, 4 * master->settings.timeout))
        peer->unsettled = false;
    if (!peer->unsettled && master->wire.echo == KELLER_ECHO_AUTO && !keller_teaches_echo(request))
        unsettle(peer, 0, false);

    /* An older reply to F48 or F69 is as good as a new one, so these can be their own fence. */
    while (peer->unsettled && (peer->foreign || !is_fence(peer, peer->fence, request))) {
        struct keller_request fence = next_fence(peer, request->address, request->patience);
        enum keller_status status = attempt(master, &fence, reply, false);
        if (!is_answer(status))
            return status;
    }
    return KELLER_OK;
}

enum keller_status keller_master_exchange(struct keller_master *master,
                                          const struct keller_request *request,
                                          struct keller_reply *reply)
{
    if (request->address == 0 || request->length > KELLER_MAX_REQUEST_DATA)
        return KELLER_UNSUPPORTED;
    if (!master->wire.line)
        return KELLER_LINE_DOWN;

    struct peer *peer = &master->peers[request->address];
    uint32_t epoch = peer->tally.epoch;
    enum keller_status status = settle(master, peer, request, reply);
    reply->exception = 0;
    reply->length = 0;
    if (status != KELLER_OK)
        return status;
    if (peer->tally.epoch != epoch && !is_fence(peer, 0, request) && !is_fence(peer, 1, request))
        return KELLER_RESTARTED;
    return attempt(master, request, reply, false);
}

static enum keller_status exchange_on_link(void *master, const struct keller_request *request,
                                           struct keller_reply *reply)
{
    return keller_master_exchange(master, request, reply);
}

struct keller_link keller_master_link(struct keller_master *master)
{
    return (struct keller_link){exchange_on_link, master};
}

enum keller_status keller_master_listen(struct keller_master *master, int64_t silence)
{
    return master->wire.line ? keller_wire_await_gap(&master->wire, silence) : KELLER_LINE_DOWN;
}

enum keller_status keller_master_await_gap(struct keller_master *master)
{
    return keller_master_listen(master, keller_master_gap(master));
}

struct keller_line *keller_master_line(const struct keller_master *master)
{
    return master->wire.line;
}

const struct keller_tally *keller_master_tally(const struct keller_master *master, uint8_t address)
{
    return &master->peers[address].tally;
}

const struct keller_tally *keller_master_total(const struct keller_master *master)
{
    return &master->total;
}

const struct keller_wire *keller_master_wire(const struct keller_master *master)
{
    return &master->wire;
}
