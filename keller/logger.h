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
    KELLER_EVENT_ON_OFF = 1 << 2, /* from above value 1 until below value 2 */
    KELLER_EVENT_DELTA = 1 << 3,
    KELLER_EVENT_ABOVE = 1 << 4,
    KELLER_EVENT_BELOW = 1 << 5,
};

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
    uint16_t event_check_interval;
    uint16_t event_interval; /* while the event lasts */
    uint8_t averaged;        /* measurements in one stored value */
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
 * Writes the settings, reads them back, and starts. With `free_memory`, and with `endless` in
 * time, recorded data is overwritten. The logger must be stopped.
 */
enum keller_status keller_start_recording(struct keller_device *device,
                                          const struct keller_recording *recording,
                                          bool free_memory);

enum keller_status keller_stop_recording(struct keller_device *device);

#endif
