/* A data logger: its state, its recording, its memory and its conductivity module. */
#ifndef KELLER_LOGGER_H
#define KELLER_LOGGER_H

#include "keller/device.h"
#include "keller/directory.h"

/* The numbers are those of the state register. */
enum keller_recording_state {
    KELLER_STOPPED,
    KELLER_WAITING, /* for its start time or its event */
    KELLER_RECORDING,
    KELLER_MEMORY_FULL,
    KELLER_RECORDING_FAILED,
};

/* Bits of `modes`. */
enum keller_recording_mode {
    KELLER_FIXED_INTERVAL = 1 << 0,
    KELLER_EVENT_INTERVAL = 1 << 1,
    KELLER_EVENT_ON_OFF = 1 << 2, /* from beyond value 1 until back past value 2 */
    KELLER_EVENT_DELTA = 1 << 3,
    KELLER_EVENT_ABOVE = 1 << 4, /* these two start the recording, and never end it */
    KELLER_EVENT_BELOW = 1 << 5,
};

/* How long a logger is given to show that it has started or stopped. */
#define KELLER_LOGGER_OBEYS_WITHIN_MS 5000

/* Bits of `memory_errors`. */
enum {
    KELLER_LOW_BATTERY = 1 << 2,
    KELLER_MEMORY_WRITE_FAILED = 1 << 3,
};

/* Times are seconds by the logger's clock, see KELLER_LOGGER_EPOCH. */
struct keller_recording {
    uint16_t channels;
    uint16_t modes;
    bool endless;
    uint32_t start_time;
    uint32_t interval;

    uint8_t event_channel;
    uint16_t event_check_interval; /* with "interval" and "delta", the shorter of the two applies */
    uint16_t event_interval;       /* once the event has come */
    uint8_t averaged;              /* measurements in one value that an event stores */
};

struct keller_logger_status {
    enum keller_recording_state state;
    uint8_t control_flags; /* REC_CTRL */
    uint8_t memory_errors; /* EE_CTRL */
    uint8_t battery_percent;
    uint16_t available_channels;
    uint32_t clock;
    uint16_t pages_used;
    struct keller_memory memory;
    struct keller_recording recording;
};

enum {
    KELLER_CTD_RANGE = 25, /* F0 indexes */
    KELLER_CTD_SERIAL = 28,
    KELLER_CTD_VERSION = 30,
    KELLER_CTD_FACTORS = 8,
};

struct keller_ctd {
    uint8_t range; /* 1 to 4: up to 0.2, 2, 20, 200 mS/cm */
    uint32_t probe_serial;
    float factors[KELLER_CTD_FACTORS];
};

/* The name and F0 index of factor `n`. */
const char *keller_ctd_factor_name(unsigned n);
unsigned keller_ctd_factor_index(unsigned n);

const char *keller_recording_state_text(enum keller_recording_state state);

/* A refusal means that the device is no logger. */
enum keller_status keller_read_logger_status(struct keller_device *device,
                                             struct keller_logger_status *status);

enum keller_status keller_read_ctd_settings(struct keller_device *device, struct keller_ctd *ctd);

/* F170, then reads back. */
enum keller_status keller_write_ctd(struct keller_device *device, unsigned index,
                                    const uint8_t parameters[4]);

/* F67, in pieces that fit the device's buffer. Stays within one page. Safe on any bus. */
enum keller_status keller_read_memory(struct keller_device *device, uint16_t page, size_t position,
                                      size_t count, uint8_t *bytes);

enum {
    KELLER_MAX_PAGES_AT_ONCE = 20
};

/* F68. Its reply overruns the buffers of other devices: only for a logger alone on its line. */
enum keller_status keller_read_pages(struct keller_device *device, uint16_t page, size_t count,
                                     uint8_t *bytes);

/* Headers through F67, for keller_list_records(). */
struct keller_header_source keller_headers_of(struct keller_device *device);

/* F36 into the text pages, `offset` bytes in. Writes only what differs, and reads back. */
enum keller_status keller_write_text(struct keller_device *device,
                                     const struct keller_memory *memory, size_t offset,
                                     const uint8_t *bytes, size_t count);

enum keller_status keller_set_clock(struct keller_device *device, uint32_t time);

/* The longest interval that this firmware can store. */
uint32_t keller_longest_interval(const struct keller_device *device);

/*
 * Writes the settings, reads them back, and sends the start, which the logger may not show yet.
 * With `free_memory`, and with `endless` in time, recorded data is overwritten. The logger must be
 * stopped. One that starts at once, but not as ordered, is stopped again: KELLER_NOT_CONFIRMED.
 */
enum keller_status keller_order_recording(struct keller_device *device,
                                          const struct keller_recording *recording,
                                          bool free_memory);

/*
 * Reads until the logger shows that it records, for up to KELLER_LOGGER_OBEYS_WITHIN_MS. After
 * KELLER_NOT_CONFIRMED it has to be stopped, as it may overwrite what nobody agreed to lose.
 */
enum keller_status keller_await_recording(struct keller_device *device, bool endless);

/* Those two, and the stop if it comes to that. */
enum keller_status keller_start_recording(struct keller_device *device,
                                          const struct keller_recording *recording,
                                          bool free_memory);

/* Does not wait: after KELLER_NOT_CONFIRMED, keller_await_stop() may yet see it stop. */
enum keller_status keller_stop_recording(struct keller_device *device);
enum keller_status keller_await_stop(struct keller_device *device);

/* Seconds between the samples that its event stores, when it stores most often; 0 if it has none.
 */
uint32_t keller_event_period(const struct keller_recording *recording);

/* Seconds in which that many pages fill, if the event stores all that it can. 0: they never do. */
double keller_recording_lasts(const struct keller_recording *recording, unsigned pages);

#endif
