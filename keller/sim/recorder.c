#include "keller/sim/recorder.h"

#include "keller/bytes.h"
#include "keller/channel.h"
#include "keller/clock.h"

#include <math.h>
#include <stdlib.h>

enum {
    ENDLESS = 0x01,
    FULL = 0x02,
    WAITING = 0x20,
    ACTIVE = 0x40,
};

/* Events. */
enum {
    BY_INTERVAL = 0x02,
    ON_OFF = 0x04,
    BY_DELTA = 0x08,
    FROM_ABOVE = 0x10,
    FROM_BELOW = 0x20,
};

static unsigned data_pages(const struct sim_recorder *recorder)
{
    return recorder->pages - SIM_TEXT_PAGES;
}

void sim_recorder_erase(struct sim_recorder *recorder, unsigned pages)
{
    recorder->pages = pages;
    recorder->control = 0;
    recorder->active_page = recorder->packets = recorder->lap = 0;
    recorder->free_pages = data_pages(recorder);
    recorder->record_is_open = false;
    memset(recorder->memory, 0xFF, (size_t)pages * KELLER_PAGE_SIZE);
}

static bool begin_page(struct sim_recorder *recorder)
{
    if (recorder->free_pages == 0 && !(recorder->control & ENDLESS)) {
        recorder->control = FULL;
        return false;
    }
    if (recorder->free_pages > 0)
        recorder->free_pages--;
    if (recorder->packets > 0 && ++recorder->active_page == data_pages(recorder)) {
        recorder->active_page = 0;
        recorder->lap++;
    }
    bool starts_record = !recorder->record_is_open;
    if (starts_record) {
        recorder->start_page = recorder->active_page;
        recorder->last_packet_time = recorder->clock;
    }
    recorder->record_is_open = true;
    recorder->packets = 0;

    uint8_t *page = recorder->memory[recorder->active_page];
    memset(page, 0xFF, KELLER_PAGE_SIZE);
    keller_put16(page,
                 (starts_record ? 0x8000U : 0) | recorder->lap % 4 << 13 | recorder->start_page);
    keller_put32(page + 2, recorder->last_packet_time);
    keller_put16(page + 6, 0);
    return true;
}

static bool has_room(struct sim_recorder *recorder)
{
    return (recorder->control & ACTIVE) &&
           ((recorder->record_is_open && recorder->packets < KELLER_PAGE_PACKETS) ||
            begin_page(recorder));
}

static void put_packet(struct sim_recorder *recorder, uint32_t packet)
{
    keller_put32(&recorder->memory[recorder->active_page][8 + 4 * recorder->packets++], packet);
    recorder->last_packet_time = recorder->clock;
}

static void store_value(struct sim_recorder *recorder, unsigned channel, float value)
{
    if (has_room(recorder) && recorder->clock - recorder->last_packet_time > 15)
        put_packet(recorder, 0xF0000000 | (recorder->clock - recorder->last_packet_time));
    if (has_room(recorder))
        put_packet(recorder, channel << 28 | (recorder->clock - recorder->last_packet_time) << 24 |
                                 (isfinite(value) ? keller_bits_of(value) >> 8 : 0x5368D4));
}

void sim_recorder_note(struct sim_recorder *recorder, const char *text)
{
    if (has_room(recorder) && recorder->clock != recorder->last_packet_time)
        put_packet(recorder, 0xF0000000 | (recorder->clock - recorder->last_packet_time));
    for (size_t at = 0; at < strlen(text) && has_room(recorder); at += KELLER_PACKET_TEXT) {
        uint8_t packet[4] = {0xF4};
        memcpy(packet + 1, text + at, strnlen(text + at, KELLER_PACKET_TEXT));
        put_packet(recorder, keller_get32(packet));
    }
}

static bool has_long_interval(const struct sim_device *device)
{
    const struct keller_identity *identity = sim_identity(device);
    return identity->year * 100 + identity->week >= 310;
}

static bool is_due(uint32_t elapsed, uint32_t interval)
{
    return interval > 0 && elapsed % interval == 0;
}

static bool event_holds(struct sim_device *device, unsigned modes)
{
    struct sim_recorder *recorder = device->recorder;
    float value = sim_measure(device, recorder->settings[7][2] % KELLER_CHANNELS, recorder->clock);
    float first = device->coefficients[96];
    float second = device->coefficients[97];
    if ((modes & BY_DELTA) && !(fabsf(value - recorder->last_stored) <= first)) {
        recorder->last_stored = value;
        return true;
    }
    bool is_on = first >= second ? value > first : value < first;
    bool is_off = first >= second ? value < second : value > second;
    if ((modes & ON_OFF) && (recorder->in_event ? !is_off : is_on))
        return true;
    return (modes & BY_INTERVAL) ||
           ((modes & FROM_ABOVE) && (recorder->in_event || value > first)) ||
           ((modes & FROM_BELOW) && (recorder->in_event || value < first));
}

/* Whether the event stores in this second. */
static bool follow_event(struct sim_device *device, unsigned modes)
{
    struct sim_recorder *recorder = device->recorder;
    const uint8_t *timing = recorder->settings[6];
    if (recorder->clock < recorder->event_due || (modes & ~1U) == 0)
        return false;
    recorder->in_event = event_holds(device, modes);
    int64_t check = keller_get16(timing);
    int64_t fast = keller_get16(timing + 2) > 0 ? keller_get16(timing + 2) : check;
    int64_t pause = recorder->in_event ? fast : check;
    if (modes & (BY_INTERVAL | BY_DELTA))
        pause = keller_min(check, fast);
    recorder->event_due =
        recorder->clock + (uint32_t)keller_max(pause, recorder->in_event ? timing[4] : 0);
    return recorder->in_event;
}

static float mean_of(const struct sim_device *device, unsigned channel, unsigned count)
{
    double sum = 0;
    for (unsigned back = 0; back < count; back++)
        sum += (double)sim_measure(device, channel, (double)device->recorder->clock - back);
    return (float)(sum / count);
}

static void record_this_second(struct sim_device *device)
{
    struct sim_recorder *recorder = device->recorder;
    uint32_t start_time = keller_get32(recorder->settings[4]);
    if (recorder->clock < start_time)
        return;
    recorder->control &= (uint8_t)~WAITING;

    uint32_t elapsed = recorder->clock - start_time;
    unsigned modes = keller_get16(recorder->settings[7]);
    uint32_t interval = has_long_interval(device) ? keller_get32(recorder->settings[9])
                                                  : keller_get16(recorder->settings[5]);
    bool stores = (modes & 0x01) && is_due(elapsed, interval);
    bool is_event = follow_event(device, modes);
    unsigned averaged = is_event && recorder->settings[6][4] > 1 ? recorder->settings[6][4] : 1;
    stores |= is_event;
    for (unsigned channel = 0; stores && channel < 15; channel++)
        if (keller_has_channel(keller_get16(recorder->settings[8]), channel))
            store_value(recorder, channel, mean_of(device, channel, averaged));
}

void sim_recorder_skip(struct sim_device *device, uint32_t seconds)
{
    struct sim_recorder *recorder = device->recorder;
    for (; seconds > 0 && (recorder->control & ACTIVE); seconds--) {
        recorder->clock++;
        record_this_second(device);
    }
    recorder->clock += seconds;
}

void sim_recorder_catch_up(struct sim_device *device, int64_t now)
{
    int64_t seconds = (now - device->recorder->clock_at) / KELLER_SECOND;
    device->recorder->clock_at += seconds * KELLER_SECOND;
    sim_recorder_skip(device, (uint32_t)seconds);
}

static void obey(struct sim_device *device, uint8_t command)
{
    struct sim_recorder *recorder = device->recorder;
    if (command & 0x01) {
        recorder->free_pages = data_pages(recorder);
        recorder->control &= (uint8_t)~FULL;
    }
    if (command & 0x02)
        recorder->control &= (uint8_t) ~(ACTIVE | WAITING);
    if ((command & 0x04) && !(recorder->control & ACTIVE)) {
        recorder->control = ACTIVE | WAITING | (recorder->endless ? ENDLESS : 0);
        recorder->record_is_open = recorder->in_event = false;
        recorder->last_stored = NAN;
        recorder->event_due = 0;
        record_this_second(device);
    }
}

bool sim_recorder_install(struct sim_device *device, int64_t now, struct sim_past past)
{
    unsigned pages = device->model->pages;
    struct sim_recorder *recorder = calloc(1, sizeof *recorder + (size_t)pages * KELLER_PAGE_SIZE);
    if (!recorder)
        return false;
    device->recorder = recorder;
    sim_recorder_erase(recorder, pages);
    recorder->battery = 87;
    recorder->clock = past.clock - past.recorded;
    recorder->clock_at = now;
    keller_put32(recorder->settings[4], recorder->clock);
    keller_put16(has_long_interval(device) ? recorder->settings[9] + 2 : recorder->settings[5],
                 600);
    recorder->settings[7][1] = 0x01;
    keller_put16(recorder->settings[8], sim_active_channels(device));
    if (past.recorded > 0) {
        obey(device, 0x04);
        sim_recorder_skip(device, past.recorded);
        obey(device, 0x02);
    }
    return true;
}

static uint8_t reply_with_memory(struct sim_call *call, unsigned page, size_t position,
                                 size_t count)
{
    const struct sim_recorder *recorder = call->device->recorder;
    size_t offset = (size_t)page * KELLER_PAGE_SIZE + position;
    if (offset + count > (size_t)recorder->pages * KELLER_PAGE_SIZE)
        return 2;
    memcpy(call->reply, (const uint8_t *)recorder->memory + offset, count);
    call->reply_length = count;
    return 0;
}

uint8_t sim_recorder_read_bytes(struct sim_call *call)
{
    if (call->data[3] == 0 || call->data[3] > call->device->model->identity.buffer - 4)
        return 3;
    if (call->data[2] + call->data[3] > KELLER_PAGE_SIZE)
        return 2;
    return reply_with_memory(call, keller_get16(call->data), call->data[2], call->data[3]);
}

uint8_t sim_recorder_read_pages(struct sim_call *call)
{
    size_t pages = call->data[2];
    if (pages > 20)
        return 2;
    return reply_with_memory(call, keller_get16(call->data), 0,
                             pages == 0 ? KELLER_PAGE_HEADER_SIZE : pages * KELLER_PAGE_SIZE);
}

uint8_t sim_recorder_write_text(struct sim_call *call)
{
    struct sim_recorder *recorder = call->device->recorder;
    unsigned page = keller_get16(call->data);
    if (page < data_pages(recorder))
        return 1;
    if (page >= recorder->pages || call->data[3] > 2 ||
        call->data[2] + call->data[3] > KELLER_PAGE_SIZE)
        return 2;
    memcpy(&recorder->memory[page][call->data[2]], call->data + 4, call->data[3]);
    return sim_acknowledge(call);
}

static bool has_index(const struct sim_device *device, unsigned index)
{
    return index <= (has_long_interval(device) ? 9U : 8U);
}

static uint8_t shown_control(const struct sim_recorder *recorder, int64_t now)
{
    return now < recorder->lags_until ? recorder->control_before : recorder->control;
}

uint8_t sim_recorder_read_index(struct sim_call *call)
{
    const struct sim_recorder *recorder = call->device->recorder;
    unsigned index = call->data[0];
    if (!has_index(call->device, index))
        return 2;
    uint8_t *reply = call->reply;
    memcpy(reply, recorder->settings[index], KELLER_INDEX_SIZE);
    call->reply_length = KELLER_INDEX_SIZE;
    if (index == 1) {
        reply[1] = shown_control(recorder, call->now);
        reply[2] = recorder->battery < 10 ? 0x04 : 0;
        keller_put16(reply + 3, recorder->active_page);
    } else if (index == 2) {
        keller_put16(reply + 2, recorder->pages - 1);
        reply[4] = SIM_TEXT_PAGES;
    } else if (index == 3) {
        keller_put32(reply, recorder->clock);
    } else if (index == 8) {
        keller_put16(reply + 2, sim_active_channels(call->device));
        reply[4] = recorder->battery;
    }
    return 0;
}

uint8_t sim_recorder_write_index(struct sim_call *call)
{
    struct sim_recorder *recorder = call->device->recorder;
    unsigned index = call->data[0];
    const uint8_t *parameters = call->data + 1;
    if (!has_index(call->device, index))
        return 2;
    if (index == 0) {
        recorder->control_before = shown_control(recorder, call->now);
        recorder->lags_until = call->now + recorder->lag_ms * KELLER_MS;
        obey(call->device, parameters[0]);
    } else if (index == 1) {
        recorder->endless = parameters[0] & 1;
    } else if (index == 3) {
        recorder->clock = keller_get32(parameters);
        recorder->clock_at = call->now;
        /* Time within a page can only run forward. */
        recorder->last_packet_time = recorder->clock;
        if (recorder->record_is_open)
            recorder->packets = KELLER_PAGE_PACKETS;
    } else if (index >= 4) {
        memcpy(recorder->settings[index], parameters, KELLER_INDEX_SIZE);
    }
    return sim_acknowledge(call);
}
