/* What one device answered to a series of reads. docs/report.md describes its file. */
#ifndef KELLER_REPORT_REPORT_H
#define KELLER_REPORT_REPORT_H

#include "keller/family.h"
#include "keller/frame.h"

#include <stdio.h>

#define REPORT_MAGIC "keller-gateway report"

/* The simulator, and nothing else, answers F73 for this channel with these five bytes. */
#define REPORT_SIGNATURE "SIMUL"
#define REPORT_SIGNATURE_CHANNEL 255

enum {
    REPORT_VERSION = 1,
    REPORT_MAX_EXCHANGES = 8192,
    REPORT_MAX_UNTRIED = 24,
    REPORT_TEXT_SIZE = 64,
    REPORT_MAX_REQUEST = 16,
    REPORT_MAX_REPLY = KELLER_MAX_REPLY_DATA + KELLER_FRAME_OVERHEAD,
    REPORT_NO_EXCEPTION = -1,
};

enum report_outcome {
    REPORT_SILENCE,
    REPORT_GARBLED, /* bytes that fail the CRC */
    REPORT_REPLY,   /* intact, and an exception or as long as the request says */
};

enum report_source {
    REPORT_OF_DEVICE,
    REPORT_OF_SIMULATOR,
    REPORT_UNCONFIRMED, /* the question for the signature got no answer */
};

/* The words for these two in a file. Each list ends with NULL. */
extern const char *const report_outcome_names[];
extern const char *const report_source_names[];

/* Frames are whole, from address to CRC. */
struct report_exchange {
    enum report_outcome outcome;
    uint32_t
        time_us; /* until the reply or the end of the wait, less the frames' time on the wire */
    size_t request_length;
    uint8_t request[REPORT_MAX_REQUEST];
    size_t reply_length;
    uint8_t reply[REPORT_MAX_REPLY];
};

/* Starts as zeros. */
struct report {
    char program[REPORT_TEXT_SIZE];
    char made[REPORT_TEXT_SIZE];
    unsigned baud;
    bool is_through_gateway; /* so its times include waiting for the bus */
    bool was_asleep;         /* the first frame was lost */
    size_t untried_count;
    char untried[REPORT_MAX_UNTRIED][REPORT_TEXT_SIZE];
    size_t count;
    struct report_exchange *exchanges;
};

void report_clear(struct report *report);

/* A new last exchange, all zeros. NULL if there is no room. Earlier pointers lapse. */
struct report_exchange *report_add(struct report *report);

/* Notes something that was not tried, unless it is noted already or there is no room. */
void report_add_untried(struct report *report, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

enum keller_dialect report_dialect(uint8_t function);

/* Whether a report may hold this function: it is known, and changes nothing. */
bool report_is_read(uint8_t function);

/* The reply's data if the device agreed, else NULL. Takes NULL. */
const uint8_t *report_data(const struct report_exchange *exchange);

/* Its code, also for F3 under a wrong CRC; else REPORT_NO_EXCEPTION. Takes NULL. */
int report_exception(const struct report_exchange *exchange);

/* The most telling try of a request: agreement before refusal before loss. NULL if not asked. */
const struct report_exchange *report_find(const struct report *report, uint8_t function,
                                          const uint8_t *data, size_t length);

/* The same among all requests of a function. */
const struct report_exchange *report_find_any(const struct report *report, uint8_t function);

/* For functions that take one number, and for F3. */
const struct report_exchange *report_find_item(const struct report *report, uint8_t function,
                                               unsigned number);
const struct report_exchange *report_find_registers(const struct report *report, unsigned first,
                                                    unsigned count);

/* The most registers that one F3 has brought. */
unsigned report_most_registers(const struct report *report);

/* The report must hold a reply to F48, as every one that was read or finished does. */
struct keller_identity report_identity(const struct report *report);

/* 0 if it has none. */
uint32_t report_serial(const struct report *report);

enum report_source report_source(const struct report *report);

/* The caller checks the stream for errors. */
void report_write(const struct report *report, FILE *output);

/* Both fill an empty report, or leave it empty and name the line that is wrong. */
bool report_parse(struct report *report, const uint8_t *bytes, size_t size,
                  struct keller_error *error);
bool report_load(struct report *report, const char *path, struct keller_error *error);

#endif
