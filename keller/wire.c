#include "keller/wire.h"

#include <string.h>

#define LONGEST_WAIT_FOR_GAP (30 * KELLER_MS)
#define ECHO_GUESS_HOLDS (100 * KELLER_MS)
#define LONGEST_OVERSLEEP (80 * KELLER_US)

/* Having just seen the gap pass, there is no need to ask the kernel again. */
#define QUIET_STAYS_KNOWN (50 * KELLER_US)

enum {
    /* A driver turning round can add a byte or two; more than that may be a damaged echo. */
    MAX_TURNAROUND_NOISE = 2,
    LONGEST_OPEN_REPLY = 256,
    /* An echo can be lost, so it takes this many in a row to show that there is none. */
    MISSING_ECHOES_TO_BE_SURE = 8,
};

/* One exchange under way. Offsets are into `wire->heard`. */
struct exchange {
    const struct keller_request *request;
    bool careless_exceptions;
    uint8_t frame[KELLER_MAX_REQUEST_FRAME];
    size_t frame_length;
    struct keller_span echo; /* empty until it has been heard */
    struct keller_span reply;
    enum keller_match match;
    size_t older_replies_end;
};

static int64_t now_on(const struct keller_wire *wire)
{
    return keller_read_clock(&wire->clock);
}

static void trace(struct keller_wire *wire, const struct keller_request *request,
                  enum keller_trace_kind kind, enum keller_status status, const uint8_t *bytes,
                  size_t length)
{
    struct keller_trace record = {
        .at = now_on(wire),
        .kind = kind,
        .status = status,
        .dialect = request ? request->dialect : KELLER_NATIVE,
        .address = request ? request->address : bytes[0],
        .function = request ? request->function : bytes[1] & 0x7F,
        .item = request ? request->data[0] : 0,
        .length = length,
    };
    memcpy(record.bytes, bytes, length < KELLER_TRACE_BYTES ? length : KELLER_TRACE_BYTES);
    wire->on_trace(wire->context, &record);
}

/* Accounts for bytes that are no part of the exchange under way. */
static void discard(struct keller_wire *wire, const uint8_t *bytes, size_t count)
{
    struct keller_span stray;
    while (keller_find_any_reply(bytes, count, &stray)) {
        wire->noise_bytes += stray.offset;
        trace(wire, NULL, KELLER_TRACE_STRAY, KELLER_OK, bytes + stray.offset, stray.length);
        bytes += stray.offset + stray.length;
        count -= stray.offset + stray.length;
    }
    wire->noise_bytes += count;
}

static void discard_all(struct keller_wire *wire)
{
    discard(wire, wire->heard, wire->heard_count);
    wire->heard_count = 0;
}

static enum keller_status hear(struct keller_wire *wire, int64_t deadline)
{
    size_t count = 0;
    enum keller_status status =
        keller_line_receive(wire->line, wire->heard + wire->heard_count,
                            sizeof wire->heard - wire->heard_count, &count, deadline);
    if (status == KELLER_OK) {
        wire->heard_count += count;
        wire->last_byte_at = now_on(wire);
    }
    return status;
}

/*
 * Like hear(), but a timeout comes on time. A sleep ends tens of microseconds late, which is 2% of
 * an exchange at 115200 baud; so this sleeps short by most of what it has lately been late.
 */
static enum keller_status hear_until_exactly(struct keller_wire *wire, int64_t deadline)
{
    int64_t wake_at = deadline - wire->oversleep * 3 / 4;
    bool will_sleep = now_on(wire) < deadline - LONGEST_OVERSLEEP;
    enum keller_status status = hear(wire, will_sleep ? wake_at : 0);
    if (status != KELLER_TIMEOUT)
        return status;
    int64_t now = now_on(wire);
    if (will_sleep)
        wire->oversleep += (keller_min(now - wake_at, LONGEST_OVERSLEEP) - wire->oversleep) / 8;
    while (now < deadline)
        now = now_on(wire);
    return status;
}

enum keller_status keller_wire_await_gap(struct keller_wire *wire, int64_t gap)
{
    int64_t now = now_on(wire);
    if (now < wire->known_quiet_until && now >= wire->last_byte_at + gap)
        return KELLER_OK;

    int64_t give_up_at = now + gap + LONGEST_WAIT_FOR_GAP;
    enum keller_status status;
    do {
        if (wire->heard_count == sizeof wire->heard)
            discard_all(wire);
        status = hear_until_exactly(wire, keller_min(wire->last_byte_at + gap, give_up_at));
    } while (status == KELLER_OK && wire->last_byte_at < give_up_at);
    discard_all(wire);
    if (status != KELLER_OK && status != KELLER_TIMEOUT)
        return status;
    wire->known_quiet_until = now_on(wire) + QUIET_STAYS_KNOWN;
    return KELLER_OK;
}

enum keller_status keller_wire_listen_until(struct keller_wire *wire, int64_t deadline)
{
    enum keller_status status = KELLER_OK;
    while (status == KELLER_OK && now_on(wire) < deadline) {
        if (wire->heard_count == sizeof wire->heard)
            discard_all(wire);
        status = hear(wire, deadline);
        wire->known_quiet_until = 0;
    }
    return status == KELLER_TIMEOUT ? KELLER_OK : status;
}

bool keller_teaches_echo(const struct keller_request *request)
{
    if (request->dialect == KELLER_NATIVE)
        return request->function == KELLER_F48_INITIALISE ||
               request->function == KELLER_F69_READ_SERIAL;
    /* A read of 17 to 24 bits gets a reply as long as itself. */
    if (request->function == 1 || request->function == 2)
        return keller_reply_length(request) != (size_t)request->length + KELLER_FRAME_OVERHEAD;
    return request->function == 3 || request->function == 4 || request->function == 7;
}

bool keller_wire_knows_echo(struct keller_wire *wire)
{
    if (wire->echo_guessed_at != 0 && now_on(wire) > wire->echo_guessed_at + ECHO_GUESS_HOLDS) {
        wire->echo = wire->configured_echo;
        wire->echo_guessed_at = 0;
    }
    return wire->echo != KELLER_ECHO_AUTO;
}

static size_t after(struct keller_span span)
{
    return span.offset + span.length;
}

static bool has_reply(const struct exchange *exchange)
{
    return exchange->match >= KELLER_MATCH_IF_LAST;
}

/* The first copy of the request among the bytes heard; empty if there is none. */
static struct keller_span find_copy(const struct keller_wire *wire, const struct exchange *exchange)
{
    const uint8_t *copy =
        memmem(wire->heard, wire->heard_count, exchange->frame, exchange->frame_length);
    return copy ? (struct keller_span){(size_t)(copy - wire->heard), exchange->frame_length}
                : (struct keller_span){0, 0};
}

static bool surely_has_no_echo(const struct keller_wire *wire)
{
    return wire->configured_echo == KELLER_ECHO_OFF ||
           (wire->echo == KELLER_ECHO_OFF && wire->missing_echoes >= MISSING_ECHOES_TO_BE_SURE);
}

static void look_for_reply(const struct keller_wire *wire, struct exchange *exchange, size_t from)
{
    exchange->reply = (struct keller_span){0, 0};
    exchange->match =
        keller_find_reply(exchange->request, exchange->careless_exceptions, wire->heard + from,
                          wire->heard_count - from, &exchange->reply);
    exchange->reply.offset += from;
}

static void examine(const struct keller_wire *wire, struct exchange *exchange)
{
    if (exchange->echo.length == 0 &&
        (!surely_has_no_echo(wire) || keller_teaches_echo(exchange->request)))
        exchange->echo = find_copy(wire, exchange);
    look_for_reply(wire, exchange, after(exchange->echo));
    if (wire->echo != KELLER_ECHO_ON || exchange->echo.length > 0)
        return;
    /* The echo is damaged or lost. A reply then comes after its remains, or is all that comes. */
    bool is_whole = exchange->match == KELLER_MATCH_FOUND;
    if (is_whole && exchange->reply.offset >= exchange->frame_length)
        return;
    exchange->match = is_whole && wire->heard_count - after(exchange->reply) <= 1
                          ? KELLER_MATCH_IF_LAST
                          : KELLER_MATCH_NONE;
}

/* Whether the device has sent one more reply to an earlier request since this was last asked. */
static bool has_older_reply(const struct keller_wire *wire, struct exchange *exchange)
{
    size_t *from = &exchange->older_replies_end;
    struct keller_span found;
    bool is_its_own = false;
    if (*from < after(exchange->echo))
        *from = after(exchange->echo);
    while (keller_find_any_reply(wire->heard + *from, wire->heard_count - *from, &found)) {
        is_its_own |= wire->heard[*from + found.offset] == exchange->request->address;
        *from += after(found);
    }
    return is_its_own;
}

/* KELLER_OK once there is nothing more to wait for, whatever has been heard by then. */
static enum keller_status collect(struct keller_wire *wire, struct exchange *exchange,
                                  const struct keller_timing *timing)
{
    size_t reply_length = keller_reply_length(exchange->request);
    size_t bytes = exchange->frame_length + (reply_length ? reply_length : LONGEST_OPEN_REPLY);
    int64_t wait = keller_wire_time(keller_line_settings(wire->line), bytes) + timing->reply_within;
    int64_t deadline = wire->last_byte_at + wait;
    unsigned backlog = timing->backlog;
    while (exchange->match != KELLER_MATCH_FOUND && wire->heard_count < sizeof wire->heard) {
        bool frame_is_in = exchange->match != KELLER_MATCH_NONE;
        int64_t until =
            frame_is_in ? keller_min(wire->last_byte_at + timing->pause, deadline) : deadline;
        enum keller_status status = hear(wire, until);
        if (status == KELLER_TIMEOUT)
            break;
        if (status != KELLER_OK)
            return status;
        examine(wire, exchange);
        if (backlog > 0 && has_older_reply(wire, exchange)) {
            backlog--;
            deadline = wire->last_byte_at + wait;
        }
        if (wire->last_byte_at >= deadline)
            break;
    }
    /* Some replies equal their request. No second copy has come, so this was no echo after all. */
    if (!has_reply(exchange) && wire->echo == KELLER_ECHO_OFF && exchange->echo.length > 0 &&
        wire->heard_count - after(exchange->echo) <= 1 && !keller_teaches_echo(exchange->request)) {
        look_for_reply(wire, exchange, 0);
        if (has_reply(exchange))
            exchange->echo = (struct keller_span){0, 0};
    }
    return KELLER_OK;
}

/* How many of the first `count` bytes heard belong to no intact reply. */
static size_t noise_among(const struct keller_wire *wire, size_t count)
{
    size_t noise = count;
    struct keller_span stray;
    for (size_t from = 0; keller_find_any_reply(wire->heard + from, count - from, &stray);
         from += after(stray))
        noise -= stray.length;
    return noise;
}

/* Returns false if the line contradicts its configuration. */
static bool learn_echo(struct keller_wire *wire, struct exchange *exchange)
{
    if (exchange->echo.length == 0 && has_reply(exchange) &&
        exchange->reply.offset >= exchange->frame_length) {
        struct keller_span copy = find_copy(wire, exchange);
        if (after(copy) <= exchange->reply.offset)
            exchange->echo = copy;
    }
    bool is_there = exchange->echo.length > 0;
    bool is_missing = !is_there && has_reply(exchange) &&
                      noise_among(wire, exchange->reply.offset) <= MAX_TURNAROUND_NOISE;
    /* A device that can only be written to answers nothing that teaches the echo. */
    wire->silent_sends = wire->heard_count <= 1 ? wire->silent_sends + 1 : 0;
    if (wire->echo == KELLER_ECHO_AUTO && wire->silent_sends >= MISSING_ECHOES_TO_BE_SURE &&
        exchange->request->dialect == KELLER_MODBUS) {
        wire->echo = KELLER_ECHO_OFF;
        wire->echo_guessed_at = now_on(wire);
    }
    if (!is_there && !is_missing)
        return true;
    wire->echo_guessed_at = 0;
    if (is_there)
        wire->missing_echoes = 0;
    else if (wire->missing_echoes < MISSING_ECHOES_TO_BE_SURE)
        wire->missing_echoes++;

    enum keller_echo found = is_there ? KELLER_ECHO_ON : KELLER_ECHO_OFF;
    if (wire->configured_echo != KELLER_ECHO_AUTO)
        return found == wire->configured_echo;
    if (is_there || wire->echo == KELLER_ECHO_AUTO ||
        wire->missing_echoes == MISSING_ECHOES_TO_BE_SURE)
        wire->echo = found;
    return true;
}

/* Whether a garbled reply would be intact without the doubling of each FF that telnet does. */
static bool is_telnet_reply(const struct keller_wire *wire, const struct exchange *exchange)
{
    uint8_t bytes[sizeof wire->heard];
    size_t count = 0;
    for (size_t i = 0; i < wire->heard_count; i++) {
        bytes[count++] = wire->heard[i];
        if (wire->heard[i] == UINT8_MAX &&
            (++i == wire->heard_count || wire->heard[i] != UINT8_MAX))
            return false;
    }
    struct keller_span reply;
    return count < wire->heard_count &&
           keller_find_reply(exchange->request, false, bytes, count, &reply) == KELLER_MATCH_FOUND;
}

static enum keller_status conclude(struct keller_wire *wire, struct exchange *exchange,
                                   struct keller_reply *reply)
{
    const struct keller_request *request = exchange->request;
    bool echo_as_configured = learn_echo(wire, exchange);
    size_t from = after(exchange->echo);
    discard(wire, wire->heard, exchange->echo.offset);

    if (!echo_as_configured || !has_reply(exchange) || wire->echo == KELLER_ECHO_AUTO) {
        size_t rest = wire->heard_count - from;
        uint64_t noise_before = wire->noise_bytes;
        if (!has_reply(exchange) && is_telnet_reply(wire, exchange))
            keller_line_assume_telnet(wire->line);
        if (!has_reply(exchange))
            discard(wire, wire->heard + from, rest);
        bool garbled = has_reply(exchange) || wire->noise_bytes - noise_before > 1;
        enum keller_status status = !echo_as_configured ? KELLER_WRONG_ECHO
                                    : garbled           ? KELLER_BAD_FRAME
                                                        : KELLER_TIMEOUT;
        trace(wire, request, KELLER_TRACE_FAILURE, status, wire->heard + from, rest);
        wire->heard_count = 0;
        return status;
    }

    const uint8_t *frame = wire->heard + exchange->reply.offset;
    discard(wire, wire->heard + from, exchange->reply.offset - from);
    enum keller_status status = keller_decode(request, frame, exchange->reply.length, reply);
    trace(wire, request, KELLER_TRACE_REPLY, status, frame, exchange->reply.length);
    /* What follows may be the start of another frame: keep it for the next gap. */
    wire->heard_count -= after(exchange->reply);
    memmove(wire->heard, wire->heard + after(exchange->reply), wire->heard_count);
    return status;
}

enum keller_status keller_wire_exchange(struct keller_wire *wire,
                                        const struct keller_request *request,
                                        const struct keller_timing *timing,
                                        bool careless_exceptions, struct keller_reply *reply)
{
    struct exchange exchange = {.request = request, .careless_exceptions = careless_exceptions};
    exchange.frame_length = keller_encode(request, exchange.frame);

    reply->is_unsent = true;
    enum keller_status status = keller_wire_await_gap(wire, timing->gap);
    if (status != KELLER_OK)
        return status;
    int64_t now = now_on(wire);
    if (timing->send_by != 0 && now > timing->send_by)
        return KELLER_BUSY;
    reply->is_unsent = false;
    wire->quiet_since = wire->last_byte_at;
    wire->sent_at = now;
    wire->known_quiet_until = 0;
    status = keller_line_send(wire->line, exchange.frame, exchange.frame_length);
    if (status != KELLER_OK)
        return status;
    wire->last_byte_at = now_on(wire);
    trace(wire, request, KELLER_TRACE_REQUEST, KELLER_OK, exchange.frame, exchange.frame_length);

    status = collect(wire, &exchange, timing);
    return status == KELLER_OK ? conclude(wire, &exchange, reply) : status;
}
