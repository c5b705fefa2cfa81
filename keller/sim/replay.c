#include "keller/sim/replay.h"

#include "keller/bytes.h"
#include "keller/clock.h"
#include "keller/directory.h"
#include "keller/report/report.h"
#include "keller/sim/settings.h"

#include <stdlib.h>
#include <unistd.h>

#define USUAL_REPLY_TIME (4 * KELLER_MS)

struct sim_replay {
    struct report report;
    struct sim_model model;

    /* A logger's newest record, of which the report has the last few pages at most. */
    struct keller_memory memory;
    struct keller_page_header oldest_known;
    int record_pages;
};

static void find_newest_record(struct sim_replay *replay);

bool sim_sign(struct sim_call *call)
{
    if (call->function != KELLER_F73_READ_CHANNEL || call->length != 1 ||
        call->data[0] != REPORT_SIGNATURE_CHANNEL || sim_has(call->device, SIM_FOREIGN))
        return false;
    call->reply_length = strlen(REPORT_SIGNATURE);
    memcpy(call->reply, REPORT_SIGNATURE, call->reply_length);
    return true;
}

const char *sim_take_report_path(char **description)
{
    char *path = *description;
    for (char *end = path + strlen(path); end; end = memrchr(path, ',', (size_t)(end - path))) {
        char separator = *end;
        *end = '\0';
        if (access(path, F_OK) == 0) {
            *description = separator == '\0' ? NULL : end + 1;
            return path;
        }
        *end = separator;
    }
    return strsep(description, ",");
}

void sim_replay_free(struct sim_replay *replay)
{
    if (replay)
        report_clear(&replay->report);
    free(replay);
}

struct sim_device *sim_replay_device(const char *path, uint8_t address, unsigned baud, int64_t now,
                                     struct keller_error *error)
{
    struct sim_device *device = NULL;
    struct sim_replay *replay = calloc(1, sizeof *replay);
    keller_fail(error, "out of memory");
    if (replay && report_load(&replay->report, path, error)) {
        replay->model = (struct sim_model){
            .name = "device from a report",
            .identity = report_identity(&replay->report),
            .traits = SIM_MARKS | (replay->report.was_asleep ? SIM_SLEEPS : 0),
            .f3_limit = 1, /* so that F3 is heard; the report decides what becomes of it */
        };
        find_newest_record(replay);
        device = sim_device_new(&replay->model, address, baud, now);
    }
    if (!device) {
        sim_replay_free(replay);
        return NULL;
    }
    device->replay = replay;
    device->serial = report_serial(&replay->report);
    return device;
}

bool sim_set_unless_recorded(struct sim_device *device, const char *assignments,
                             struct keller_error *error)
{
    const struct sim_device before = *device;
    if (!sim_set_device(device, assignments, error))
        return false;
    bool is_same = device->serial == before.serial && device->forced_stat == before.forced_stat &&
                   device->fixed.channels == before.fixed.channels &&
                   memcmp(device->config, before.config, sizeof before.config) == 0;
    for (size_t i = 0; i < KELLER_COEFFICIENTS; i++)
        is_same &=
            keller_bits_of(device->coefficients[i]) == keller_bits_of(before.coefficients[i]);
    if (!device->replay || is_same)
        return true;
    *device = before;
    return keller_fail(error,
                       "a device from a report has the report's values; only faults can be set");
}

/* The try of this very request, or else of its function. NULL if neither was asked. */
static const struct report_exchange *nearest(const struct report *report, uint8_t function,
                                             const uint8_t *data, size_t length)
{
    const struct report_exchange *same = report_find(report, function, data, length);
    return same ? same : report_find_any(report, function);
}

bool sim_replay_is_silent(const struct sim_call *call)
{
    const struct report_exchange *exchange =
        nearest(&call->device->replay->report, call->function, call->data, call->length);
    if (!exchange)
        return call->function == KELLER_F3_READ_REGISTERS;
    return !report_data(exchange) && report_exception(exchange) == REPORT_NO_EXCEPTION;
}

/* Bytes of the registers, or of a logger's memory. */
struct extent {
    size_t first;
    size_t count;
};

static struct extent extent_of(uint8_t function, const uint8_t *data)
{
    size_t start = keller_get16(data);
    if (function == KELLER_F3_READ_REGISTERS)
        return (struct extent){2 * start, 2 * (size_t)keller_get16(data + 2)};
    if (function == KELLER_F67_READ_MEMORY)
        return (struct extent){start * KELLER_PAGE_SIZE + data[2], data[3]};
    return (struct extent){start * KELLER_PAGE_SIZE,
                           data[2] == 0 ? KELLER_PAGE_HEADER_SIZE : data[2] * KELLER_PAGE_SIZE};
}

/* Copies what the replies to `function` have of `wanted`. Returns whether that has its start. */
static bool gather(const struct report *report, uint8_t function, struct extent wanted,
                   uint8_t *bytes)
{
    bool has_start = false;
    for (size_t i = 0; i < report->count; i++) {
        const uint8_t *data = report_data(&report->exchanges[i]);
        if (!data || report->exchanges[i].request[1] != function)
            continue;
        struct extent known = extent_of(function, report->exchanges[i].request + 2);
        data += function == KELLER_F3_READ_REGISTERS;
        for (size_t at = known.first; at < known.first + known.count; at++) {
            if (at >= wanted.first && at < wanted.first + wanted.count)
                bytes[at - wanted.first] = data[at - known.first];
            has_start |= at == wanted.first;
        }
    }
    return has_start;
}

static uint8_t join_registers(const struct report *report, struct sim_call *call)
{
    struct extent wanted = extent_of(call->function, call->data);
    if (wanted.count == 0 || wanted.count > 2 * (size_t)report_most_registers(report))
        return 3;
    call->reply[0] = (uint8_t)wanted.count;
    call->reply_length = 1 + wanted.count;
    memset(call->reply + 1, 0, wanted.count);
    return gather(report, call->function, wanted, call->reply + 1) ? 0 : 2;
}

static struct keller_page_header header_back(const struct sim_replay *replay, int steps)
{
    uint8_t bytes[KELLER_PAGE_HEADER_USED] = {0};
    size_t page = keller_page_after(&replay->memory, replay->memory.active_page, -steps);
    gather(&replay->report, KELLER_F67_READ_MEMORY,
           (struct extent){page * KELLER_PAGE_SIZE, sizeof bytes}, bytes);
    return keller_decode_header(bytes);
}

static void find_newest_record(struct sim_replay *replay)
{
    const struct report *report = &replay->report;
    const uint8_t *control = report_data(report_find_item(report, KELLER_F92_READ_RECORDING, 1));
    const uint8_t *layout = report_data(report_find_item(report, KELLER_F92_READ_RECORDING, 2));
    int ring = layout ? keller_get16(layout + 2) - layout[4] - keller_get16(layout) + 1 : 0;
    if (!control || ring <= 0 || ring > UINT16_MAX)
        return;
    replay->memory = (struct keller_memory){keller_get16(layout), (uint16_t)ring, layout[4],
                                            keller_get16(control + 3)};
    /* The active page may not be begun yet. */
    int back = header_back(replay, 0).erased;
    struct keller_page_header newest = header_back(replay, back);
    for (struct keller_page_header header = newest;
         back < ring && !header.erased && header.start_page == newest.start_page;
         header = header_back(replay, ++back))
        replay->oldest_known = header;
    struct keller_page_header ahead = header_back(replay, -2);
    if (!ahead.erased && ahead.start_page == newest.start_page)
        replay->record_pages = ring - 1;
    else if (!newest.erased)
        replay->record_pages = (replay->memory.active_page - newest.start_page + ring) % ring + 1;
}

/* Where the report lacks it, the newest record has pages without values; the rest is erased. */
static uint8_t unrecorded_byte(const struct sim_replay *replay, size_t at)
{
    const struct keller_memory *memory = &replay->memory;
    const struct keller_page_header *known = &replay->oldest_known;
    int page = (int)(at / KELLER_PAGE_SIZE);
    if (at % KELLER_PAGE_SIZE >= KELLER_PAGE_HEADER_SIZE || page < memory->first_page ||
        page >= memory->first_page + memory->data_pages ||
        (memory->active_page - page + memory->data_pages) % memory->data_pages >=
            replay->record_pages)
        return 0xFF;
    uint8_t header[KELLER_PAGE_HEADER_SIZE] = {0};
    bool starts = page == known->start_page && replay->record_pages < memory->data_pages - 1;
    keller_put16(header, (starts ? 0x8000U : 0) | (unsigned)known->lap << 13 | known->start_page);
    keller_put32(header + 2, known->time - 1);
    return header[at % KELLER_PAGE_SIZE];
}

static uint8_t join_memory(const struct report *report, struct sim_call *call)
{
    struct extent wanted = extent_of(call->function, call->data);
    if (wanted.count == 0 || wanted.count > KELLER_MAX_REPLY_DATA)
        return 3;
    call->reply_length = wanted.count;
    for (size_t i = 0; i < wanted.count; i++)
        call->reply[i] = unrecorded_byte(call->device->replay, wanted.first + i);
    gather(report, KELLER_F67_READ_MEMORY, wanted, call->reply);
    gather(report, KELLER_F68_READ_PAGES, wanted, call->reply);
    return 0;
}

static uint8_t answer_unrecorded(const struct report *report, struct sim_call *call)
{
    const struct report_exchange *kin = report_find_any(report, call->function);
    if (!kin && call->function == KELLER_F68_READ_PAGES && call->length == 3 &&
        report_data(report_find_any(report, KELLER_F67_READ_MEMORY)))
        return join_memory(report, call);
    if (!kin)
        return 1;
    if (!report_data(kin))
        return (uint8_t)report_exception(kin);
    if (call->length + KELLER_FRAME_OVERHEAD != kin->request_length)
        return 3;
    if (call->function == KELLER_F3_READ_REGISTERS)
        return join_registers(report, call);
    if (call->function == KELLER_F67_READ_MEMORY || call->function == KELLER_F68_READ_PAGES)
        return join_memory(report, call);
    return 2;
}

uint8_t sim_answer_replay(struct sim_call *call)
{
    struct sim_device *device = call->device;
    const struct report *report = &device->replay->report;
    if (!device->initialised && call->function != KELLER_F48_INITIALISE &&
        call->function != KELLER_F3_READ_REGISTERS)
        return 32;
    const struct report_exchange *same =
        report_find(report, call->function, call->data, call->length);
    if (!report_data(same)) {
        uint8_t code = same ? (uint8_t)report_exception(same) : answer_unrecorded(report, call);
        /* Here 0 stands for agreement, so exception 0 has to become another. */
        return code == 0 && call->reply_length == 0 ? 4 : code;
    }
    call->reply_length = same->reply_length - KELLER_FRAME_OVERHEAD;
    memcpy(call->reply, report_data(same), call->reply_length);
    if (call->function == KELLER_F48_INITIALISE) {
        call->reply[5] = device->initialised;
        device->initialised = true;
    }
    return 0;
}

void sim_replay_spoil_crc(const struct sim_call *call, uint8_t *frame, size_t length)
{
    const struct report *report = &call->device->replay->report;
    if (call->function != KELLER_F3_READ_REGISTERS || frame[1] == call->function)
        return;
    const struct report_exchange *sample =
        report_find(report, call->function, call->data, call->length);
    for (size_t i = 0; i < report->count && report_exception(sample) == REPORT_NO_EXCEPTION; i++)
        if (report->exchanges[i].request[1] == call->function)
            sample = &report->exchanges[i];
    if (report_exception(sample) == REPORT_NO_EXCEPTION)
        return;
    uint16_t right = keller_crc(sample->reply, 3);
    frame[length - 2] ^= (uint8_t)(sample->reply[3] ^ right);
    frame[length - 1] ^= (uint8_t)(sample->reply[4] ^ right >> 8);
}

int64_t sim_replay_time(const struct sim_replay *replay, const uint8_t *frame, size_t length)
{
    const struct report_exchange *exchange =
        nearest(&replay->report, frame[1], frame + 2, length - KELLER_FRAME_OVERHEAD);
    return exchange && exchange->outcome != REPORT_SILENCE && !replay->report.is_through_gateway
               ? exchange->time_us * KELLER_US
               : USUAL_REPLY_TIME;
}
