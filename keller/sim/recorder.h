/* The recording half of a simulated logger, with a real page memory. */
#ifndef KELLER_SIM_RECORDER_H
#define KELLER_SIM_RECORDER_H

#include "keller/page.h"
#include "keller/sim/answer.h"

enum {
    SIM_TEXT_PAGES = 4,
    SIM_RECORDER_INDEXES = 10
};

struct sim_recorder {
    unsigned pages; /* in use by this simulation, text pages included */
    uint8_t battery;
    uint8_t control; /* REC_CTRL */
    unsigned lag_ms; /* after a command, F92 shows the REC_CTRL from before it for this long */
    uint8_t control_before;
    int64_t lags_until;
    bool endless;
    uint8_t settings[SIM_RECORDER_INDEXES][KELLER_INDEX_SIZE]; /* F93 indexes 4 to 9, as written */

    uint32_t clock; /* it has recorded up to here */
    int64_t clock_at;

    unsigned active_page;
    unsigned packets; /* in the active page */
    unsigned start_page;
    unsigned lap;
    unsigned free_pages;
    bool record_is_open;
    uint32_t last_packet_time;
    bool in_event;
    uint32_t event_due; /* by its clock: the next check, or the next store */
    float last_stored;

    uint8_t memory[][KELLER_PAGE_SIZE];
};

/* Gives the device a recorder that is stopped. */
bool sim_recorder_install(struct sim_device *device, int64_t now, struct sim_past past);

/* Stops, and erases all memory. */
void sim_recorder_erase(struct sim_recorder *recorder, unsigned pages);

/* Lets the logger's time pass, recording as it goes. */
void sim_recorder_catch_up(struct sim_device *device, int64_t now);
void sim_recorder_skip(struct sim_device *device, uint32_t seconds);

/* Adds text packets to the open record. */
void sim_recorder_note(struct sim_recorder *recorder, const char *text);

/* F36, F67, F68, F92 and F93. */
uint8_t sim_recorder_write_text(struct sim_call *call);
uint8_t sim_recorder_read_bytes(struct sim_call *call);
uint8_t sim_recorder_read_pages(struct sim_call *call);
uint8_t sim_recorder_read_index(struct sim_call *call);
uint8_t sim_recorder_write_index(struct sim_call *call);

#endif
