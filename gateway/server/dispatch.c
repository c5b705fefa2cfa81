/* Finds the device that a client's request is for, and sends the answer. */
#include "gateway/server/private.h"

#include "keller/clock.h"

#include <string.h>

static struct station *station_at(const struct entrance *entrance, unsigned unit)
{
    struct station *station = entrance->only ? entrance->only : entrance->units[unit];
    return station && station_is_present(station) ? station : NULL;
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
                           keller_now(), entries + at);
        station_release(station);
    }
    reply_registers(client, entries + skipped);
    return MAP_OK;
}

static struct question question_of(struct client *client, struct station *station)
{
    return (struct question){.request = &client->request,
                             .station = station,
                             .client = client->info.peer.text,
                             .now = keller_now(),
                             .deadline = client->deadline,
                             .on_done = client_on_job_done,
                             .owner = client};
}

static void send_answer(struct client *client, struct answer *answer)
{
    switch (answer->kind) {
    case ANSWER_EXCEPTION:
        reply_exception(client, answer->exception);
        break;
    case ANSWER_REGISTERS:
        reply_registers(client, answer->registers);
        break;
    case ANSWER_DATA:
        reply_data(client, answer->data, answer->length);
        break;
    case ANSWER_PENDING:
        client_await(client, answer->job);
        break;
    case ANSWER_ASK_AGAIN:
        break;
    }
}

static void refuse_write_to_gateway(struct client *client)
{
    struct server *server = client->server;
    const struct peer *peer = &client->info.peer;
    char line[256];
    snprintf(line, sizeof line,
             "write from %s to unit %u refused: that is the gateway, and nothing is broadcast",
             peer->text, client->request.unit);
    repeats_log(&server->repeats, server->site->log,
                (struct log_entry){LEVEL_WARNING,
                                   keller_hash((const char *)&peer->address, sizeof peer->address),
                                   1U + client->request.unit, line},
                keller_now());
    reply_exception(client, MAP_ILLEGAL_FUNCTION);
}

void dispatch(struct client *client)
{
    const struct request *request = &client->request;
    struct station *station = station_at(client->entrance, request->unit);
    bool is_read = request->fault == MAP_OK && (request->function == READ_HOLDING_REGISTERS ||
                                                request->function == READ_INPUT_REGISTERS);
    if (!station && request->unit != 0 && request->unit != 255) {
        reply_exception(client, MAP_NO_PATH);
    } else if (!station && request_writes_registers(request)) {
        refuse_write_to_gateway(client);
    } else if (!station && is_read) {
        enum map_exception exception = read_overview(client);
        if (exception != MAP_OK)
            reply_exception(client, exception);
    } else {
        struct question question = question_of(client, station);
        struct answer answer;
        if (!is_read && !request_only_reads(request)) {
            question.may_write = access_includes(&client->server->site->config->gateway.allow_write,
                                                 &client->info.peer);
            question.has_left = client_has_left(client);
        }
        answer_request(&question, &answer);
        send_answer(client, &answer);
    }
}

void dispatch_result(struct client *client, struct job *job)
{
    struct question question = question_of(client, job->station);
    struct answer answer;
    answer_from_job(&question, job, &answer);
    send_answer(client, &answer);
    if (answer.kind == ANSWER_ASK_AGAIN)
        dispatch(client);
}

bool dispatch_timeout(struct client *client, struct job *job)
{
    struct question question = question_of(client, job->station);
    struct answer answer;
    if (!answer_without_job(&question, job, &answer))
        return false;
    send_answer(client, &answer);
    return true;
}
