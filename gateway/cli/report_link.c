#include "gateway/cli/report_link.h"

#include <string.h>

#define FIRST_PATIENCE (1500 * KELLER_MS)
#define MODEM_DELAY (2 * KELLER_SECOND)
#define MODEM_PAUSE (400 * KELLER_MS)
#define WAIT_FOR_TWIN (250 * KELLER_MS)

/* Above the longest inter-frame time that a user can set in a device. */
#define WIDE_GAP (26 * KELLER_MS)

enum {
    MOST_SECOND_CHANCES = 8
};

static void on_trace(void *context, const struct keller_trace *trace)
{
    struct report_link *link = context;
    if (trace->kind != KELLER_TRACE_STRAY)
        link->heard = *trace;
    else if (trace->address == link->target->device.address && link->owed > 0)
        link->owed--;
    else if (trace->address == link->target->device.address)
        link->has_twin |= link->has_answered;
    if (link->target->traces)
        print_trace(NULL, trace);
}

static bool is_on_port(const struct report_link *link)
{
    return link->wire.line != NULL;
}

static void fill_in_reply(const struct report_link *link, const struct keller_request *request,
                          enum keller_status status, const struct keller_reply *reply,
                          struct report_exchange *exchange)
{
    uint8_t *frame = exchange->reply;
    if (status == KELLER_TIMEOUT)
        return;
    /* Only here can a frame have a wrong CRC, and then it is short enough for a trace. */
    if (status != KELLER_OK && is_on_port(link)) {
        exchange->reply_length =
            (size_t)keller_min((int64_t)link->heard.length, KELLER_TRACE_BYTES);
        memcpy(frame, link->heard.bytes, exchange->reply_length);
        if (keller_is_answer(status) &&
            keller_is_sealed(request->dialect, frame, exchange->reply_length))
            exchange->outcome = REPORT_REPLY;
        else if (exchange->reply_length > 0)
            exchange->outcome = REPORT_GARBLED;
    } else if (keller_is_answer(status)) {
        size_t length = status == KELLER_OK ? reply->length : 1;
        frame[0] = request->address;
        frame[1] = (uint8_t)(request->function | (status == KELLER_OK ? 0 : 0x80));
        memcpy(frame + 2, status == KELLER_OK ? reply->data : &reply->exception, length);
        exchange->reply_length = keller_seal(request->dialect, frame, 2 + length);
        exchange->outcome = REPORT_REPLY;
    }
}

static enum keller_status send_and_note(struct report_link *link,
                                        const struct keller_request *request,
                                        struct keller_reply *reply)
{
    int64_t began_at = keller_now();
    enum keller_status status =
        is_on_port(link) ? keller_wire_exchange(&link->wire, request, &link->timing, true, reply)
                         : link->gateway.exchange(link->gateway.context, request, reply);
    int64_t ended_at = keller_now();
    enum keller_outcome outcome = keller_outcome_of(status);
    if (outcome == KELLER_UNTRIED || (outcome == KELLER_IN_DOUBT && !is_on_port(link)))
        return status;
    struct report_exchange *exchange = report_add(link->report);
    if (!exchange)
        return KELLER_CANCELLED;
    uint8_t frame[KELLER_MAX_REQUEST_FRAME];
    exchange->request_length = keller_encode(request, frame);
    memcpy(exchange->request, frame, exchange->request_length);
    fill_in_reply(link, request, status, reply, exchange);

    if (is_on_port(link))
        began_at = link->wire.sent_at;
    if (is_on_port(link) && exchange->reply_length > 0)
        ended_at = link->wire.last_byte_at;
    int64_t on_wire = keller_wire_time(&link->target->bus.line,
                                       exchange->request_length + exchange->reply_length);
    int64_t time = keller_max(ended_at - began_at - on_wire, 0);
    exchange->time_us = (uint32_t)(time / (100 * KELLER_US) * 100);
    if (keller_is_answer(status))
        link->slowest = keller_max(link->slowest, time);
    return status;
}

static enum keller_status attempt(struct report_link *link, const struct keller_request *request,
                                  struct keller_reply *reply)
{
    enum keller_status status = send_and_note(link, request, reply);
    if (!is_on_port(link))
        return status;
    if (keller_is_lost(status)) {
        link->report->was_asleep |= link->report->count == 1 && status == KELLER_TIMEOUT;
        link->losses++;
        link->owed++;
        if (link->has_answered)
            link->timing.gap = keller_max(link->timing.gap, WIDE_GAP);
    } else if (keller_is_answer(status)) {
        link->has_answered = true;
        link->losses = 0;
    }
    return link->has_twin ? KELLER_BAD_FRAME : status;
}

/* Devices answer in order, so after a reply to F48 no late one can pass for the next. */
static enum keller_status fence(struct report_link *link, uint8_t address,
                                struct keller_reply *reply)
{
    const struct keller_request request = {.address = address, .function = KELLER_F48_INITIALISE};
    bool may_get_older_fence = link->losses > 1;
    enum keller_status status = attempt(link, &request, reply);
    if (!keller_is_answer(status))
        return status;
    if (status == KELLER_OK && reply->data[5] == 0)
        return KELLER_RESTARTED;
    return may_get_older_fence ? keller_wire_await_gap(&link->wire, link->timing.reply_within)
                               : KELLER_OK;
}

/* One late reply may be this machine's doing, and would be played as the device's for good. */
static bool earns_second_chance(struct report_link *link)
{
    const struct keller_family *family = link->target->device.family;
    const struct report_exchange *latest = &link->report->exchanges[link->report->count - 1];
    return is_on_port(link) && family && latest->time_us > family->reply_within_ms * 1000 &&
           link->second_chances++ < MOST_SECOND_CHANCES;
}

static enum keller_status exchange(void *context, const struct keller_request *request,
                                   struct keller_reply *reply)
{
    struct report_link *link = context;
    enum keller_status status = KELLER_OK;
    if (!report_is_read(request->function) ||
        request->length > REPORT_MAX_REQUEST - KELLER_FRAME_OVERHEAD)
        status = KELLER_UNSUPPORTED;
    else if (link->losses > 0 && request->function != KELLER_F48_INITIALISE)
        status = fence(link, request->address, reply);
    reply->is_unsent = status != KELLER_OK;
    if (status != KELLER_OK)
        return status;
    status = attempt(link, request, reply);
    return (status == KELLER_OK || keller_is_exception(status)) &&
                   request->function != KELLER_F48_INITIALISE && earns_second_chance(link)
               ? attempt(link, request, reply)
               : status;
}

static void set_patience(struct report_link *link, int64_t patience)
{
    const struct target *target = link->target;
    int64_t configured = master_settings_of(&target->bus).timeout;
    bool is_modem = target->device.address == KELLER_MODEM_ADDRESS;
    int64_t latency = keller_line_latency(link->wire.line);
    link->timing.pause = is_modem ? MODEM_PAUSE : latency;
    link->timing.reply_within =
        keller_max(configured, patience + latency + (is_modem ? MODEM_DELAY : 0));
}

/* Nothing is known of the neighbours, so it suits the most demanding that they could be. */
static int64_t cautious_gap(const struct bus_config *bus)
{
    const struct keller_family *any = keller_unknown_family();
    struct keller_master_settings settings = master_settings_of(bus);
    int64_t gap =
        (bus->line.baud >= 115200 ? any->gap_us_at_115200 : any->gap_us_at_9600) * KELLER_US;
    return keller_max(keller_max(gap, keller_wire_time(&bus->line, 4)),
                      settings.gap_is_fixed ? settings.gap : 0);
}

void report_link_attach(struct report_link *link, struct target *target, struct report *report)
{
    *link =
        (struct report_link){.report = report, .target = target, .gateway = target->device.link};
    target->device.link = (struct keller_link){exchange, link};
    report->baud = target->bus.line.baud;
    report->is_through_gateway = !target->master;
    if (!target->master)
        return;
    link->wire.line = keller_master_line(target->master);
    link->wire.echo = link->wire.configured_echo = master_settings_of(&target->bus).echo;
    link->wire.on_trace = on_trace;
    link->wire.context = link;
    link->timing.gap = cautious_gap(&target->bus);
    set_patience(link, FIRST_PATIENCE);
}

void report_link_settle(struct report_link *link)
{
    if (!is_on_port(link))
        return;
    int64_t expected = link->target->device.family->reply_within_ms * KELLER_MS;
    keller_wire_await_gap(&link->wire, WAIT_FOR_TWIN);
    set_patience(link, keller_max(expected + 400 * KELLER_MS, 2 * link->slowest));
}
