#include "keller/sim/bus.h"

#include "keller/clock.h"
#include "keller/sim/answer.h"
#include "keller/sim/replay.h"

#include <string.h>

#define USB_DELAY (16 * KELLER_MS)

enum {
    BABBLE_BURST = 8
};

struct heard {
    const uint8_t *frame;
    size_t length;
    struct keller_line_settings format;
    int64_t began_at; /* before `now`, if it came in pieces */
    int64_t now;
    int64_t ends_at;
    bool is_garbled;
};

struct transmission {
    const struct sim_device *sender; /* NULL for an echo */
    int64_t starts_at;
    bool late;
    bool in_pieces;
    size_t length;
    uint8_t bytes[KELLER_MAX_REPLY_DATA + KELLER_FRAME_OVERHEAD + 2];
};

/* From 0 up to 1. A fixed sequence for each seed, so that a failure can be repeated. */
static double next_random(struct sim_bus *bus)
{
    bus->random = bus->random * 6364136223846793005U + 1442695040888963407U;
    return (double)(bus->random >> 11) / (double)(UINT64_C(1) << 53);
}

static size_t random_below(struct sim_bus *bus, size_t limit)
{
    return (size_t)(next_random(bus) * (double)limit);
}

static bool happens(struct sim_bus *bus, double percent)
{
    return percent > 0 && next_random(bus) * 100 < percent;
}

static int64_t time_on_wire(const struct sim_bus *bus, const struct heard *heard, size_t bytes)
{
    return bus->paced && !bus->has_real_wire ? keller_wire_time(&heard->format, bytes) : 0;
}

static void flip_a_bit(struct sim_bus *bus, struct transmission *sent)
{
    size_t at = random_below(bus, sent->length);
    sent->bytes[at] ^= (uint8_t)(1U << random_below(bus, 8));
}

/* `count` of the bytes, from `first` on, due as soon as they have crossed the wire. */
static struct sim_burst burst_of(const struct sim_bus *bus, const struct heard *heard,
                                 const struct transmission *sent, size_t first, size_t count)
{
    struct sim_burst burst = {
        .on_time = sent->sender && !sent->late,
        .count = count < sent->length - first ? count : sent->length - first,
        .sender = sent->sender,
        .frame_begins_at = sent->starts_at,
        .on_wire.begins_at = sent->starts_at + time_on_wire(bus, heard, first),
    };
    burst.on_wire.ends_at = sent->starts_at + time_on_wire(bus, heard, first + burst.count);
    burst.due = burst.on_wire.ends_at;
    memcpy(burst.bytes, sent->bytes + first, burst.count);
    return burst;
}

/* Returns when the last byte arrives. */
static int64_t transmit(struct sim_bus *bus, const struct heard *heard,
                        const struct transmission *sent)
{
    int64_t due = sent->starts_at;
    for (size_t done = 0; done < sent->length;) {
        size_t count = sent->in_pieces ? 1 + random_below(bus, 4) : SIM_BURST_SIZE;
        struct sim_burst burst = burst_of(bus, heard, sent, done, count);
        int64_t held_back = sent->in_pieces ? (int64_t)random_below(bus, USB_DELAY) : 0;
        due = burst.due = keller_max(due, burst.due + held_back);
        sim_traffic_add(&bus->traffic, &burst);
        done += burst.count;
    }
    bus->bytes_on_wire += sent->length;
    return due;
}

static size_t speed_of(const struct heard *heard)
{
    return heard->format.baud >= 115200;
}

/* Whether the device takes in a frame at all, whoever it is for. */
static bool listens(struct sim_bus *bus, struct sim_device *device, const struct heard *heard)
{
    if (device->faults.dead || device->baud != heard->format.baud)
        return false;
    bool was_asleep = sim_device_rouse(device, heard->now);
    bool too_soon = bus->paced && heard->began_at - bus->last_reply_at <
                                      sim_gap_us(device, speed_of(heard)) * KELLER_US;
    /* Until F48 has shown what it is, no master can know the gap that a device needs. */
    if (too_soon && (device->initialised || sim_has(device, SIM_FOREIGN)))
        bus->gap_violations++;
    bool is_deaf = !device->queues_requests && heard->now < device->busy_until;
    is_deaf |= sim_has(device, SIM_FOREIGN) &&
               sim_misses_frame(device, heard->now, bus->quiet_since,
                                keller_is_sealed(KELLER_MODBUS, heard->frame, heard->length));
    return !was_asleep && !too_soon && !is_deaf && !heard->is_garbled;
}

static bool is_meant_for(const struct sim_device *device, uint8_t address)
{
    return address == device->address ||
           (address == KELLER_ANY_ADDRESS && !sim_has(device, SIM_FOREIGN)) ||
           (address == KELLER_MODEM_ADDRESS && device->recorder);
}

/* Carries the call out, or refuses it: then the reply is the code, and it returns true. */
static bool ends_in_exception(struct sim_call *call, enum keller_dialect dialect)
{
    struct sim_faults *faults = &call->device->faults;
    uint8_t code;
    if (sim_strikes(&faults->passing_refusal.when, call->function)) {
        code = faults->passing_refusal.code;
    } else if (sim_strikes(&faults->lasting_refusal.when, call->function)) {
        code = faults->lasting_refusal.code;
    } else {
        if (call->device->replay)
            code = sim_answer_replay(call);
        else
            code = dialect == KELLER_MODBUS ? sim_answer_modbus(call) : sim_answer_native(call);
        if (code == 0)
            return false;
    }
    call->reply[0] = code;
    call->reply_length = 1;
    return true;
}

static bool compose_reply(const struct sim_bus *bus, struct sim_device *device,
                          const struct heard *heard, struct transmission *reply)
{
    const uint8_t *frame = heard->frame;
    enum keller_dialect dialect =
        sim_takes_as_modbus(device, frame[1]) ? KELLER_MODBUS : KELLER_NATIVE;
    if (!is_meant_for(device, frame[0]) || !keller_is_sealed(dialect, frame, heard->length))
        return false;

    struct sim_call call = {.device = device,
                            .now = heard->now,
                            .function = frame[1],
                            .data = frame + 2,
                            .length = heard->length - KELLER_FRAME_OVERHEAD,
                            .reply = reply->bytes + 2};
    device->requests[call.function]++;
    bool has_signed = sim_sign(&call);
    if (!has_signed && (sim_strikes(&device->faults.ignored, call.function) ||
                        (device->replay && sim_replay_is_silent(&call))))
        return false;
    bool is_exception = !has_signed && ends_in_exception(&call, dialect);
    if (is_exception && sim_withholds_exception(device, call.reply[0]))
        return false;
    if (bus->on_request)
        bus->on_request(bus->context, device,
                        &(struct sim_answered){.at = heard->now,
                                               .request = frame,
                                               .request_length = heard->length,
                                               .reply = call.reply,
                                               .reply_length = call.reply_length,
                                               .is_exception = is_exception,
                                               .exception = is_exception ? call.reply[0] : 0});
    reply->sender = device;
    memcpy(reply->bytes, frame, 2);
    if (is_exception) {
        reply->bytes[1] |= 0x80;
        /* KELLER says only that this CRC is wrong; the other byte order is one way to be. */
        if (!sim_has(device, SIM_MARKS | SIM_FOREIGN))
            dialect = KELLER_NATIVE;
    }
    reply->length = keller_seal(dialect, reply->bytes, 2 + call.reply_length);
    if (device->replay)
        sim_replay_spoil_crc(&call, reply->bytes, reply->length);
    return true;
}

/* Returns false if the reply is lost altogether. */
static bool apply_faults(struct sim_bus *bus, struct sim_faults *faults, uint8_t function,
                         struct transmission *reply)
{
    if (faults->muted_function == function) {
        faults->muted_function = -1;
        return false;
    }
    if (happens(bus, faults->corrupted))
        flip_a_bit(bus, reply);
    if (happens(bus, faults->cut))
        reply->length = 1 + random_below(bus, reply->length - 1);
    if (faults->noisy) {
        memmove(reply->bytes + 1, reply->bytes, reply->length);
        reply->bytes[0] = 0x00;
        reply->bytes[reply->length + 1] = 0xFF;
        reply->length += 2;
    }
    reply->in_pieces = happens(bus, faults->in_pieces);
    reply->late = happens(bus, faults->late);
    if (reply->late) {
        double spread = faults->late_max_ms - faults->late_min_ms;
        reply->starts_at += (int64_t)((faults->late_min_ms + next_random(bus) * spread) * 1e6);
    }
    return !happens(bus, faults->dropped);
}

static bool reply_of(struct sim_bus *bus, struct sim_device *device, const struct heard *heard,
                     struct transmission *reply)
{
    if (!listens(bus, device, heard) || !compose_reply(bus, device, heard, reply))
        return false;
    int64_t t1 = bus->paced ? device->model->t1_us[speed_of(heard)] * KELLER_US : 0;
    if (bus->paced && device->replay)
        t1 = sim_replay_time(device->replay, heard->frame, heard->length);
    if (device->t1_ms >= 0)
        t1 = (int64_t)(device->t1_ms * 1e6);
    /* It turns to a request only when it is done with the one before. */
    reply->starts_at = keller_max(heard->ends_at, device->busy_until) + t1;
    if (!apply_faults(bus, &device->faults, heard->frame[1], reply))
        return false;
    reply->late |= device->busy_until > heard->ends_at;
    return true;
}

/* Two drivers at once: neither frame survives. */
static void collide(struct transmission *first, const struct transmission *second)
{
    for (size_t i = 1; i < first->length; i++)
        first->bytes[i] ^= (uint8_t)(second->bytes[i % second->length] >> 1 | 0x10);
}

static void deliver(struct sim_bus *bus, const struct heard *heard)
{
    struct transmission first;
    struct transmission other;
    struct sim_device *first_device = NULL;
    for (size_t i = 0; i < bus->device_count; i++) {
        struct sim_device *device = bus->devices[i];
        if (!reply_of(bus, device, heard, first_device ? &other : &first))
            continue;
        if (!first_device)
            first_device = device;
        else if (other.starts_at <= first.starts_at + time_on_wire(bus, heard, first.length) &&
                 first.starts_at <= other.starts_at + time_on_wire(bus, heard, other.length))
            collide(&first, &other);
        else
            device->busy_until = transmit(bus, heard, &other);
    }
    if (first_device)
        first_device->busy_until = transmit(bus, heard, &first);
}

static void echo(struct sim_bus *bus, const struct heard *heard)
{
    struct sim_echo_faults *faults = &bus->echo_faults;
    bool has_function = heard->length > 1;
    bool is_lost = has_function && sim_strikes(&faults->lose, heard->frame[1]);
    bool is_damaged = has_function && sim_strikes(&faults->damage, heard->frame[1]);
    if (is_lost || happens(bus, faults->lost))
        return;
    struct transmission copy;
    copy.sender = NULL;
    copy.starts_at = heard->now;
    copy.length = heard->length;
    memcpy(copy.bytes, heard->frame, heard->length);
    if (is_damaged || happens(bus, faults->damaged))
        flip_a_bit(bus, &copy);
    for (size_t done = 0; done < copy.length; done += SIM_BURST_SIZE) {
        struct sim_burst burst = burst_of(bus, heard, &copy, done, SIM_BURST_SIZE);
        burst.due = heard->ends_at;
        sim_traffic_add(&bus->traffic, &burst);
    }
}

static void hear_piece(struct sim_bus *bus, struct heard *heard)
{
    int64_t now = heard->now;
    heard->ends_at = now + time_on_wire(bus, heard, heard->length);
    bus->bytes_on_wire += heard->length;
    heard->is_garbled =
        bus->collides && bus->paced &&
        sim_traffic_disturb(&bus->traffic, (struct sim_period){now, heard->ends_at});
    if (bus->echoes)
        echo(bus, heard);
    sim_framer_add(&bus->framer, now, heard->format.baud, heard->frame, heard->length);
    for (struct sim_request request; sim_framer_take(&bus->framer, &request);) {
        struct heard whole = *heard;
        whole.frame = request.bytes;
        whole.length = request.length;
        whole.began_at = request.began_at;
        whole.ends_at =
            keller_max(heard->ends_at, request.began_at + time_on_wire(bus, heard, request.length));
        deliver(bus, &whole);
    }
    bus->quiet_since = heard->ends_at;
    if (heard->is_garbled)
        sim_framer_clear(&bus->framer);
}

void sim_bus_hear(struct sim_bus *bus, int64_t now, unsigned baud, const uint8_t *bytes,
                  size_t count)
{
    struct heard heard = {.format = bus->format, .now = now};
    if (baud != 0)
        heard.format.baud = baud;
    for (size_t done = 0; done < count; done += heard.length) {
        heard.frame = bytes + done;
        heard.length = (size_t)keller_min((int64_t)(count - done), KELLER_MAX_REQUEST_FRAME);
        hear_piece(bus, &heard);
    }
}

int64_t sim_bus_next_due(const struct sim_bus *bus)
{
    return keller_min(bus->traffic.count > 0 ? bus->traffic.bursts[0].due : KELLER_NEVER,
                      bus->babbles ? bus->next_babble_at : KELLER_NEVER);
}

bool sim_bus_take(struct sim_bus *bus, int64_t now, struct sim_burst *burst)
{
    if (sim_traffic_take(&bus->traffic, now, bus->collides && bus->paced, burst)) {
        bus->quiet_since = keller_max(bus->quiet_since, burst->on_wire.ends_at);
        if (burst->on_time)
            bus->last_reply_at = now;
        return true;
    }
    if (!bus->babbles || bus->next_babble_at > now)
        return false;
    bus->next_babble_at = now + keller_wire_time(&bus->format, BABBLE_BURST);
    *burst = (struct sim_burst){.due = now, .count = BABBLE_BURST};
    for (size_t i = 0; i < BABBLE_BURST; i++)
        burst->bytes[i] = (uint8_t)random_below(bus, 256);
    return true;
}

void sim_bus_withdraw_replies(struct sim_bus *bus, struct sim_device *device, int64_t now)
{
    int64_t busy_until = keller_min(device->busy_until, now);
    for (size_t i = 0; i < bus->traffic.count; i++) {
        const struct sim_burst *burst = &bus->traffic.bursts[i];
        if (burst->sender == device && burst->frame_begins_at <= now)
            busy_until = keller_max(busy_until, burst->due);
    }
    device->busy_until = busy_until;
    bus->bytes_on_wire -= sim_traffic_withdraw(&bus->traffic, device, now);
}

void sim_bus_remove_device(struct sim_bus *bus, size_t index, int64_t now)
{
    sim_bus_withdraw_replies(bus, bus->devices[index], now);
    sim_device_free(bus->devices[index]);
    for (bus->device_count--; index < bus->device_count; index++)
        bus->devices[index] = bus->devices[index + 1];
}

void sim_bus_remove_devices(struct sim_bus *bus)
{
    bus->traffic.count = 0;
    while (bus->device_count > 0)
        sim_device_free(bus->devices[--bus->device_count]);
}
