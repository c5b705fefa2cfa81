/* Decides who answers a request: memory, the bus, or nobody. */
#include "gateway/server/private.h"

#include "gateway/bus/refusal.h"
#include "gateway/server/device_id.h"
#include "keller/clock.h"

#include <stdlib.h>
#include <string.h>

static struct station *station_at(const struct entrance *entrance, unsigned unit)
{
    struct station *station = entrance->only ? entrance->only : entrance->units[unit];
    return station && station_is_present(station) ? station : NULL;
}

/* NULL if out of memory. */
static struct job *new_job(enum job_kind kind, struct station *station)
{
    struct job *job = calloc(1, sizeof *job);
    if (job) {
        job->kind = kind;
        job->station = station;
    }
    return job;
}

static enum map_exception read_overview(struct client *client)
{
    const struct request *request = &client->request;
    const struct map_options plain = {.invalid_value = __builtin_nanf("")};
    enum word_order order = client->server->site->config->gateway.word_order;
    if (request->first < OVERVIEW_FIRST ||
        request->first + request->count > OVERVIEW_FIRST + OVERVIEW_UNITS * OVERVIEW_STRIDE)
        return MAP_ILLEGAL_ADDRESS;

    uint16_t entries[MAP_MAX_READ + 2 * OVERVIEW_STRIDE];
    unsigned offset = request->first - (unsigned)OVERVIEW_FIRST;
    unsigned skipped = offset % OVERVIEW_STRIDE;
    for (unsigned at = 0; at < skipped + request->count; at += OVERVIEW_STRIDE) {
        struct station *station = station_at(client->entrance, 1 + (offset + at) / OVERVIEW_STRIDE);
        if (!station) {
            map_overview_entry(NULL, &plain, order, 0, entries + at);
            continue;
        }
        map_overview_entry(&station_hold(station)->snapshot, &station_config(station)->map, order,
                           client->info.last_request.at, entries + at);
        station_release(station);
    }
    reply_registers(client, entries + skipped);
    return MAP_OK;
}

static bool has_native_part(const struct request *request, const struct map_view *view)
{
    struct native_plan plan;
    return view->device->family && native_plan_start(&plan, view->device->family, view->options,
                                                     request->first, request->count);
}

static enum map_exception read_registers(struct client *client, struct station *station)
{
    const struct request *request = &client->request;
    const struct device_config *config = station_config(station);
    uint16_t registers[MAP_MAX_READ];
    const struct map_view view = {.device = &station_hold(station)->snapshot,
                                  .options = &config->map,
                                  .now = client->info.last_request.at};
    bool may_pass = request->function == READ_HOLDING_REGISTERS && config->f3 == F3_PASSTHROUGH;
    bool passes_through = may_pass && has_native_part(request, &view);
    struct map_outcome outcome = {.incomplete = true};
    if (!passes_through || snapshot_is_lost(view.device))
        outcome = map_read(&view, request->first, request->count, registers);
    /* Only the device could have said whether it has such a register. */
    if ((passes_through || (may_pass && !view.device->family)) &&
        outcome.exception == MAP_ILLEGAL_ADDRESS)
        outcome.exception = map_unreachable(view.device);
    station_release(station);

    if (!outcome.incomplete) {
        if (outcome.exception == MAP_OK)
            reply_registers(client, registers);
        return outcome.exception;
    }
    struct job *job = new_job(JOB_READ, station);
    if (!job)
        return MAP_BUSY;
    job->read.first = request->first;
    job->read.count = request->count;
    job->read.passes_through = may_pass;
    return client_await(client, job);
}

/* A function that we do not know may be one that another maker's device does. */
static bool is_malformed(const struct request *request)
{
    return request->fault != MAP_OK && request->fault != MAP_ILLEGAL_FUNCTION;
}

static void fill_in_write(const struct request *request, struct write_job *write)
{
    write->first = request->first;
    write->count = request->count;
    request_values(request, write->registers);
}

static enum map_exception refuse_write(const struct client *client, struct station *station,
                                       enum map_exception exception, const char *reason)
{
    const struct request *request = &client->request;
    if (station_config(station)->protocol == PROTOCOL_KELLER && request->fault == MAP_OK) {
        struct write_job write;
        fill_in_write(request, &write);
        log_refused_write(station, client->info.peer.text, &write, reason);
    } else {
        log_refused_request(station, client->info.peer.text, request->function,
                            request_data(request), request_data_length(request), reason);
    }
    return exception;
}

static enum map_exception check_write(const struct client *client, struct station *station)
{
    enum map_exception fault = client->request.fault;
    if (!station_config(station)->writes)
        return refuse_write(client, station, MAP_ILLEGAL_FUNCTION, "the device has writes = off");
    if (!access_includes(&client->server->site->config->gateway.allow_write, &client->info.peer))
        return refuse_write(client, station, MAP_ILLEGAL_FUNCTION,
                            "the client is not in allow_write");
    if (is_malformed(&client->request))
        return refuse_write(client, station, fault, "its quantity or length is wrong");
    return MAP_OK;
}

static enum map_exception submit_write(struct client *client, struct station *station,
                                       struct job *job)
{
    enum map_exception refusal = job ? client_await(client, job) : MAP_BUSY;
    if (refusal != MAP_OK)
        refuse_write(client, station, refusal,
                     client->is_broken     ? "its client has left"
                     : refusal == MAP_BUSY ? "the bus is too busy"
                                           : "the device cannot be reached");
    return refusal;
}

static enum map_exception write_registers(struct client *client, struct station *station)
{
    const struct request *request = &client->request;
    enum map_exception refusal = check_write(client, station);
    if (refusal != MAP_OK)
        return refusal;
    struct job *job = new_job(JOB_WRITE, station);
    if (job)
        fill_in_write(request, &job->write);
    return submit_write(client, station, job);
}

static enum map_exception forward(struct client *client, struct station *station)
{
    const struct request *request = &client->request;
    bool only_reads = request_only_reads(request);
    if (request->function == 0 || request->function >= 0x80)
        return MAP_ILLEGAL_FUNCTION;
    enum map_exception refusal = only_reads ? MAP_OK : check_write(client, station);
    if (refusal != MAP_OK)
        return refusal;
    /* A device may meet a malformed request with silence, which would cost everybody time. */
    if (is_malformed(request))
        return request->fault;

    struct job *job = new_job(JOB_FORWARD, station);
    if (!job)
        return MAP_BUSY;
    job->exchange.changes_device = !only_reads;
    job->exchange.request =
        (struct keller_request){.dialect = KELLER_MODBUS,
                                .function = request->function,
                                .length = (uint8_t)request_data_length(request)};
    memcpy(job->exchange.request.data, request_data(request), request_data_length(request));
    return only_reads ? client_await(client, job) : submit_write(client, station, job);
}

/* `station` is NULL for the gateway itself. */
static enum map_exception identify(struct client *client, struct station *station)
{
    uint8_t data[MAX_PDU];
    size_t length = 0;
    const struct snapshot *device = station ? &station_hold(station)->snapshot : NULL;
    enum map_exception exception = device && (!device->family || snapshot_is_lost(device))
                                       ? map_unreachable(device)
                                       : device_id_reply(&client->request, device, data, &length);
    if (station)
        station_release(station);
    if (exception == MAP_OK)
        reply_data(client, data, length);
    return exception;
}

/* MAP_OK if the request has been answered, or will be. */
static enum map_exception answer(struct client *client)
{
    const struct request *request = &client->request;
    struct station *station = station_at(client->entrance, request->unit);
    if (!station && request->unit != 0 && request->unit != 255)
        return MAP_NO_PATH;
    if (station && station_config(station)->protocol == PROTOCOL_MODBUS)
        return forward(client, station);
    if (request->function == WRITE_REGISTER || request->function == WRITE_REGISTERS) {
        if (station)
            return write_registers(client, station);
        log_line(client->server->site->log, LEVEL_WARNING,
                 "write from %s to unit %u refused: that is the gateway, and nothing is broadcast",
                 client->info.peer.text, request->unit);
        return MAP_ILLEGAL_FUNCTION;
    }
    if (request->fault != MAP_OK)
        return request->fault;
    if (request->function == ENCAPSULATED)
        return identify(client, station);
    if (request->function == DIAGNOSTICS) {
        reply_data(client, request_data(request), request_data_length(request));
        return MAP_OK;
    }
    return station ? read_registers(client, station) : read_overview(client);
}

void dispatch(struct client *client)
{
    enum map_exception exception = answer(client);
    if (exception != MAP_OK)
        reply_exception(client, exception);
}

void dispatch_result(struct client *client, struct job *job)
{
    if (!job->started)
        log_refused_job(job, "it waited too long for the bus");
    if (job->exception != MAP_OK)
        reply_exception(client, job->exception);
    else if (job->kind == JOB_READ)
        reply_registers(client, job->read.registers);
    else if (job->kind == JOB_WRITE)
        reply_registers(client, job->write.registers);
    else if (job->exchange.reply.exception != 0)
        reply_exception(client, job->exchange.reply.exception);
    else
        reply_data(client, job->exchange.reply.data, job->exchange.reply.length);
}
