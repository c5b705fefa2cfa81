#include "keller/logger.h"

#include "keller/bytes.h"
#include "keller/clock.h"

#include <math.h>

enum recording_index {
    INDEX_COMMAND,
    INDEX_CONTROL,
    INDEX_MEMORY,
    INDEX_CLOCK,
    INDEX_START_TIME,
    INDEX_SHORT_INTERVAL,
    INDEX_EVENT_TIMING,
    INDEX_MODES,
    INDEX_CHANNELS,
    INDEX_LONG_INTERVAL,
    INDEX_COUNT,
};

enum {
    COMMAND_FREE = 1 << 0,
    COMMAND_STOP = 1 << 1,
    COMMAND_START = 1 << 2,

    CONTROL_ENDLESS = 1 << 0,
    CONTROL_FULL = 1 << 1,
    CONTROL_WAITING = 1 << 5,
    CONTROL_ACTIVE = 1 << 6,
    CONTROL_ERROR = 1 << 7,

    LONG_INTERVAL_FIRMWARE = 3 << 8 | 10,
    MOST_PAGES = 1 << 13, /* that a start pointer can name */
    SMALLEST_BUFFER = 10,
    CLOCK_TOLERANCE = 10,
    LONGEST_TIME_IN_PACKET = 15,
};

static const struct {
    const char *name;
    uint8_t index;
} ctd_factors[KELLER_CTD_FACTORS] = {
    {"ctd_temperature_gain", 31}, {"ctd_temperature_offset", 32}, {"ctd_range1_gain", 33},
    {"ctd_range2_gain", 34},      {"ctd_range3_gain", 35},        {"ctd_range4_gain", 36},
    {"ctd_medium_factor", 38},    {"ctd_cell_constant", 39},
};

const char *keller_ctd_factor_name(unsigned n)
{
    return ctd_factors[n].name;
}

unsigned keller_ctd_factor_index(unsigned n)
{
    return ctd_factors[n].index;
}

const char *keller_recording_state_text(enum keller_recording_state state)
{
    static const char *const texts[] = {"stopped", "waiting", "recording", "memory full", "failed"};
    return texts[state];
}

static bool has_long_interval(const struct keller_device *device)
{
    return (device->identity.year << 8 | device->identity.week) >= LONG_INTERVAL_FIRMWARE;
}

uint32_t keller_longest_interval(const struct keller_device *device)
{
    return has_long_interval(device) ? UINT32_MAX : UINT16_MAX;
}

static enum keller_recording_state state_of(uint8_t control)
{
    if (control & CONTROL_ERROR)
        return KELLER_RECORDING_FAILED;
    if (control & CONTROL_ACTIVE)
        return control & CONTROL_WAITING ? KELLER_WAITING : KELLER_RECORDING;
    return control & CONTROL_FULL ? KELLER_MEMORY_FULL : KELLER_STOPPED;
}

static bool decode_memory(const uint8_t *layout, uint16_t active, struct keller_memory *memory)
{
    int first = keller_get16(layout);
    int data_pages = keller_get16(layout + 2) - layout[4] - first + 1;
    *memory = (struct keller_memory){(uint16_t)first, (uint16_t)data_pages, layout[4], active};
    return data_pages > 0 && first + data_pages <= MOST_PAGES && active >= first &&
           active < first + data_pages;
}

static enum keller_status read_header(void *device, uint16_t page,
                                      struct keller_page_header *header)
{
    uint8_t bytes[KELLER_PAGE_HEADER_USED];
    enum keller_status status = keller_read_memory(device, page, 0, sizeof bytes, bytes);
    if (status == KELLER_OK)
        *header = keller_decode_header(bytes);
    return status;
}

struct keller_header_source keller_headers_of(struct keller_device *device)
{
    return (struct keller_header_source){read_header, device};
}

/* Once the ring has been filled, there is data ahead of the active page too. */
static enum keller_status count_used_pages(struct keller_device *device,
                                           const struct keller_memory *memory, uint16_t *used)
{
    struct keller_page_header active;
    struct keller_page_header ahead;
    enum keller_status status = read_header(device, memory->active_page, &active);
    if (status == KELLER_OK)
        status = read_header(device, keller_page_after(memory, memory->active_page, 2), &ahead);
    if (status == KELLER_OK)
        *used = ahead.erased ? (uint16_t)(memory->active_page - memory->first_page + !active.erased)
                             : memory->data_pages;
    return status;
}

enum keller_status keller_read_logger_status(struct keller_device *device,
                                             struct keller_logger_status *status)
{
    uint8_t at[INDEX_COUNT][KELLER_INDEX_SIZE] = {{0}};
    unsigned unused = has_long_interval(device) ? INDEX_SHORT_INTERVAL : INDEX_LONG_INTERVAL;
    for (unsigned index = INDEX_CONTROL; index < INDEX_COUNT; index++) {
        enum keller_status read =
            index == unused ? KELLER_OK : keller_read_recording_index(device, index, at[index]);
        /* The document lists index 9, yet promises exception 2 for reading any above 8. */
        if (read == KELLER_NO_ITEM && index == INDEX_LONG_INTERVAL)
            read =
                keller_read_recording_index(device, INDEX_SHORT_INTERVAL, at[INDEX_SHORT_INTERVAL]);
        if (read != KELLER_OK)
            return read;
    }
    uint8_t control = at[INDEX_CONTROL][1];
    struct keller_logger_status found = {
        .state = state_of(control),
        .control_flags = control,
        .memory_errors = at[INDEX_CONTROL][2],
        .battery_percent = at[INDEX_CHANNELS][4],
        .available_channels = keller_get16(at[INDEX_CHANNELS] + 2),
        .clock = keller_get32(at[INDEX_CLOCK]),
        .recording = {
            .channels = keller_get16(at[INDEX_CHANNELS]),
            .modes = keller_get16(at[INDEX_MODES]),
            .endless = (control & CONTROL_ENDLESS) != 0,
            .start_time = keller_get32(at[INDEX_START_TIME]),
            .interval =
                keller_get32(at[INDEX_LONG_INTERVAL]) | keller_get16(at[INDEX_SHORT_INTERVAL]),
            .event_channel = at[INDEX_MODES][2],
            .event_check_interval = keller_get16(at[INDEX_EVENT_TIMING]),
            .event_interval = keller_get16(at[INDEX_EVENT_TIMING] + 2),
            .averaged = at[INDEX_EVENT_TIMING][4],
        }};
    if (!decode_memory(at[INDEX_MEMORY], keller_get16(at[INDEX_CONTROL] + 3), &found.memory))
        return KELLER_UNSUPPORTED;
    enum keller_status read = count_used_pages(device, &found.memory, &found.pages_used);
    if (read == KELLER_OK)
        *status = found;
    return read;
}

enum keller_status keller_read_ctd_settings(struct keller_device *device, struct keller_ctd *ctd)
{
    uint8_t parameters[4] = {0};
    struct keller_ctd found = {0};
    enum keller_status status = keller_read_ctd(device, KELLER_CTD_RANGE, parameters);
    found.range = parameters[0];
    if (status == KELLER_OK)
        status = keller_read_ctd(device, KELLER_CTD_SERIAL, parameters);
    /* Alone among the numbers of this protocol, it comes least significant byte first. */
    found.probe_serial = (uint32_t)(parameters[1] | parameters[2] << 8 | parameters[3] << 16);
    for (size_t i = 0; i < KELLER_CTD_FACTORS && status == KELLER_OK; i++) {
        status = keller_read_ctd(device, ctd_factors[i].index, parameters);
        found.factors[i] = keller_get_float(parameters);
    }
    if (status == KELLER_OK)
        *ctd = found;
    return status;
}

/* What a write's own status and the read after it add up to. */
static enum keller_status confirmed(enum keller_status read, const uint8_t *found,
                                    const uint8_t *wanted, size_t count)
{
    return read == KELLER_OK && memcmp(found, wanted, count) != 0 ? KELLER_NOT_CONFIRMED : read;
}

/* For writes that are read back: a lost reply leaves the verdict to that read. */
static enum keller_status send_write(struct keller_device *device, enum keller_function function,
                                     const uint8_t *data, size_t length)
{
    struct keller_reply reply;
    enum keller_status status = keller_call(device, function, data, length, &reply);
    return keller_is_lost(status) && !reply.is_unsent ? KELLER_OK : status;
}

enum keller_status keller_write_ctd(struct keller_device *device, unsigned index,
                                    const uint8_t parameters[4])
{
    /* The read also shows that the module is there and ready. */
    uint8_t found[4];
    enum keller_status status = keller_read_ctd(device, index, found);
    uint8_t data[5] = {(uint8_t)index};
    memcpy(data + 1, parameters, 4);
    if (status == KELLER_OK)
        status = send_write(device, KELLER_F170_WRITE_CTD, data, sizeof data);
    if (status == KELLER_OK)
        status = keller_read_ctd(device, index, found);
    return confirmed(status, found, parameters, index == KELLER_CTD_RANGE ? 1 : 4);
}

enum keller_status keller_read_memory(struct keller_device *device, uint16_t page, size_t position,
                                      size_t count, uint8_t *bytes)
{
    if (position + count > KELLER_PAGE_SIZE)
        return KELLER_UNSUPPORTED;
    size_t buffer =
        device->identity.buffer > SMALLEST_BUFFER ? device->identity.buffer : SMALLEST_BUFFER;
    size_t most = buffer - KELLER_FRAME_OVERHEAD;
    for (size_t done = 0; done < count; done += most) {
        size_t piece = count - done < most ? count - done : most;
        uint8_t data[4] = {0, 0, (uint8_t)(position + done), (uint8_t)piece};
        keller_put16(data, page);
        struct keller_reply reply;
        enum keller_status status =
            keller_call(device, KELLER_F67_READ_MEMORY, data, sizeof data, &reply);
        if (status != KELLER_OK)
            return status;
        memcpy(bytes + done, reply.data, piece);
    }
    return KELLER_OK;
}

enum keller_status keller_read_pages(struct keller_device *device, uint16_t page, size_t count,
                                     uint8_t *bytes)
{
    if (count == 0 || count > KELLER_MAX_PAGES_AT_ONCE)
        return KELLER_UNSUPPORTED;
    uint8_t data[3] = {0, 0, (uint8_t)count};
    keller_put16(data, page);
    struct keller_reply reply;
    enum keller_status status =
        keller_call(device, KELLER_F68_READ_PAGES, data, sizeof data, &reply);
    if (status == KELLER_OK)
        memcpy(bytes, reply.data, count * KELLER_PAGE_SIZE);
    return status;
}

/* One or two bytes, which is all that F36 takes. */
static enum keller_status write_text_piece(struct keller_device *device, uint16_t page,
                                           size_t position, const uint8_t *bytes, size_t count)
{
    uint8_t found[2];
    enum keller_status status = keller_read_memory(device, page, position, count, found);
    if (status != KELLER_OK || memcmp(found, bytes, count) == 0)
        return status;
    uint8_t data[6] = {0, 0, (uint8_t)position, (uint8_t)count};
    keller_put16(data, page);
    memcpy(data + 4, bytes, count);
    status = send_write(device, KELLER_F36_WRITE_MEMORY, data, sizeof data);
    if (status == KELLER_OK)
        status = keller_read_memory(device, page, position, count, found);
    return confirmed(status, found, bytes, count);
}

enum keller_status keller_write_text(struct keller_device *device,
                                     const struct keller_memory *memory, size_t offset,
                                     const uint8_t *bytes, size_t count)
{
    if (offset + count > (size_t)memory->text_pages * KELLER_PAGE_SIZE ||
        (device->features & KELLER_HAS_OTHER_PAGES))
        return KELLER_UNSUPPORTED;
    enum keller_status status = KELLER_OK;
    for (size_t done = 0, piece; done < count && status == KELLER_OK; done += piece) {
        size_t at = offset + done;
        size_t page = memory->first_page + memory->data_pages + at / KELLER_PAGE_SIZE;
        piece = at % 2 == 0 && count - done >= 2 ? 2 : 1;
        status =
            write_text_piece(device, (uint16_t)page, at % KELLER_PAGE_SIZE, bytes + done, piece);
    }
    return status;
}

static enum keller_status send_index(struct keller_device *device, enum recording_index index,
                                     const uint8_t parameters[KELLER_INDEX_SIZE])
{
    uint8_t data[1 + KELLER_INDEX_SIZE] = {(uint8_t)index};
    memcpy(data + 1, parameters, KELLER_INDEX_SIZE);
    return send_write(device, KELLER_F93_WRITE_RECORDING, data, sizeof data);
}

/* Replaces the first `count` parameters, keeps the others, and reads back. */
static enum keller_status store_index(struct keller_device *device, enum recording_index index,
                                      const uint8_t *wanted, size_t count)
{
    uint8_t parameters[KELLER_INDEX_SIZE] = {0};
    enum keller_status status = keller_read_recording_index(device, index, parameters);
    bool write_only = status == KELLER_NO_ITEM && index == INDEX_LONG_INTERVAL;
    if (!write_only && (status != KELLER_OK || memcmp(parameters, wanted, count) == 0))
        return status;
    memcpy(parameters, wanted, count);
    status = send_index(device, index, parameters);
    if (status == KELLER_OK && !write_only)
        status = keller_read_recording_index(device, index, parameters);
    return confirmed(status, parameters, wanted, count);
}

enum keller_status keller_set_clock(struct keller_device *device, uint32_t time)
{
    uint8_t parameters[KELLER_INDEX_SIZE] = {0};
    keller_put32(parameters, time);
    enum keller_status status = send_index(device, INDEX_CLOCK, parameters);
    if (status == KELLER_OK)
        status = keller_read_recording_index(device, INDEX_CLOCK, parameters);
    if (status == KELLER_OK && keller_get32(parameters) - time > CLOCK_TOLERANCE)
        return KELLER_NOT_CONFIRMED;
    return status;
}

static enum keller_status send_command(struct keller_device *device, uint8_t bits)
{
    const uint8_t parameters[KELLER_INDEX_SIZE] = {bits};
    return send_index(device, INDEX_COMMAND, parameters);
}

static enum keller_status read_control(struct keller_device *device, uint8_t *control)
{
    uint8_t parameters[KELLER_INDEX_SIZE] = {0};
    enum keller_status status = keller_read_recording_index(device, INDEX_CONTROL, parameters);
    *control = parameters[1];
    return status;
}

/* Reads REC_CTRL until it shows the logger to be active, or not to be. */
static enum keller_status await_control(struct keller_device *device, bool is_active,
                                        uint8_t *control)
{
    int64_t deadline = keller_now() + KELLER_LOGGER_OBEYS_WITHIN_MS * KELLER_MS;
    for (;;) {
        bool is_last = keller_now() > deadline;
        enum keller_status status = read_control(device, control);
        if (status != KELLER_OK || ((*control & CONTROL_ACTIVE) != 0) == is_active)
            return status;
        if (is_last)
            return KELLER_NOT_CONFIRMED;
        keller_poll_until(NULL, 0, keller_now() + 100 * KELLER_MS);
    }
}

static bool runs_as_ordered(uint8_t control, bool endless)
{
    return (control & (CONTROL_ERROR | CONTROL_ENDLESS)) == (endless ? CONTROL_ENDLESS : 0);
}

static enum keller_status store_recording(struct keller_device *device,
                                          const struct keller_recording *recording)
{
    bool is_long = has_long_interval(device);
    struct {
        enum recording_index index;
        size_t count;
        uint8_t bytes[KELLER_INDEX_SIZE];
    } cells[] = {
        {INDEX_START_TIME, 4, {0}},
        {is_long ? INDEX_LONG_INTERVAL : INDEX_SHORT_INTERVAL, is_long ? 4 : 2, {0}},
        {INDEX_EVENT_TIMING, 5, {[4] = recording->averaged}},
        {INDEX_MODES, 3, {[2] = recording->event_channel}},
        {INDEX_CHANNELS, 2, {0}},
    };
    keller_put32(cells[0].bytes, recording->start_time);
    keller_put32(cells[1].bytes, is_long ? recording->interval : recording->interval << 16);
    keller_put16(cells[2].bytes, recording->event_check_interval);
    keller_put16(cells[2].bytes + 2, recording->event_interval);
    keller_put16(cells[3].bytes, recording->modes);
    keller_put16(cells[4].bytes, recording->channels);

    enum keller_status status = KELLER_OK;
    for (size_t i = 0; i < KELLER_COUNT(cells) && status == KELLER_OK; i++)
        status = store_index(device, cells[i].index, cells[i].bytes, cells[i].count);
    return status;
}

/* "Endless" is written to CFG but shows in REC_CTRL; the other parameters go back as they came. */
static enum keller_status store_endless(struct keller_device *device, bool endless)
{
    uint8_t parameters[KELLER_INDEX_SIZE];
    enum keller_status status = keller_read_recording_index(device, INDEX_CONTROL, parameters);
    parameters[0] = endless;
    return status == KELLER_OK ? send_index(device, INDEX_CONTROL, parameters) : status;
}

enum keller_status keller_order_recording(struct keller_device *device,
                                          const struct keller_recording *recording,
                                          bool free_memory)
{
    if (recording->interval > keller_longest_interval(device))
        return KELLER_UNSUPPORTED;
    uint8_t control = 0;
    enum keller_status status = store_recording(device, recording);
    if (status == KELLER_OK)
        status = store_endless(device, recording->endless);
    if (status == KELLER_OK)
        status = send_command(device, COMMAND_START | (free_memory ? COMMAND_FREE : 0));
    if (status == KELLER_OK)
        status = read_control(device, &control);
    if (status != KELLER_OK || !(control & CONTROL_ACTIVE) ||
        runs_as_ordered(control, recording->endless))
        return status;
    keller_stop_recording(device);
    return KELLER_NOT_CONFIRMED;
}

enum keller_status keller_await_recording(struct keller_device *device, bool endless)
{
    uint8_t control = 0;
    enum keller_status status = await_control(device, true, &control);
    return status == KELLER_OK && !runs_as_ordered(control, endless) ? KELLER_NOT_CONFIRMED
                                                                     : status;
}

enum keller_status keller_start_recording(struct keller_device *device,
                                          const struct keller_recording *recording,
                                          bool free_memory)
{
    enum keller_status status = keller_order_recording(device, recording, free_memory);
    if (status != KELLER_OK)
        return status;
    status = keller_await_recording(device, recording->endless);
    if (status == KELLER_NOT_CONFIRMED)
        keller_stop_recording(device);
    return status;
}

enum keller_status keller_stop_recording(struct keller_device *device)
{
    uint8_t control = 0;
    enum keller_status status = send_command(device, COMMAND_STOP);
    if (status == KELLER_OK)
        status = read_control(device, &control);
    return status == KELLER_OK && (control & CONTROL_ACTIVE) ? KELLER_NOT_CONFIRMED : status;
}

enum keller_status keller_await_stop(struct keller_device *device)
{
    uint8_t control;
    return await_control(device, false, &control);
}

uint32_t keller_event_period(const struct keller_recording *recording)
{
    if (!(recording->modes & ~(unsigned)KELLER_FIXED_INTERVAL))
        return 0;
    int64_t period = recording->event_interval;
    if (period == 0 || (recording->modes & (KELLER_EVENT_INTERVAL | KELLER_EVENT_DELTA)))
        period = keller_min(period > 0 ? period : UINT16_MAX, recording->event_check_interval);
    /* A mean is stored only when it is complete. */
    return (uint32_t)keller_max(keller_max(period, recording->averaged), 1);
}

static double pages_a_second(unsigned channels, uint32_t period)
{
    if (period == 0 || channels == 0)
        return 0;
    if (period <= LONGEST_TIME_IN_PACKET)
        return channels / (double)KELLER_PAGE_PACKETS / period;
    /* The time takes a packet of its own, except where a sample begins a page. */
    unsigned whole_samples = (KELLER_PAGE_PACKETS + 1) / (channels + 1);
    return 1 / fmax(whole_samples, KELLER_PAGE_PACKETS / (channels + 1.0)) / period;
}

double keller_recording_lasts(const struct keller_recording *recording, unsigned pages)
{
    unsigned channels = (unsigned)__builtin_popcount(recording->channels);
    uint32_t fixed = recording->modes & KELLER_FIXED_INTERVAL ? recording->interval : 0;
    double rate =
        pages_a_second(channels, fixed) + pages_a_second(channels, keller_event_period(recording));
    return rate > 0 ? pages / rate : 0;
}
