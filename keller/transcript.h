/*
 * Lets any blocking call of this library advance one exchange at a time, so that a slow device can
 * share its bus. The caller makes the same call again and again, on the same copy of the device,
 * through the link that it gets here. That link answers from its notes up to where the last run
 * stopped, makes one real exchange, and fails the rest unsent.
 */
#ifndef KELLER_TRANSCRIPT_H
#define KELLER_TRANSCRIPT_H

#include "keller/link.h"

enum {
    KELLER_TRANSCRIPT_SIZE = 48, /* a call that needs more exchanges makes the rest in one run */
    KELLER_NOTED_DATA = 6,       /* as does one from its first longer reply on */
};

/* Starts as zeros. */
struct keller_transcript {
    struct keller_link link;
    uint8_t count;
    uint8_t position;
    bool has_exchanged;
    bool is_paused;
    struct keller_noted_reply {
        uint8_t status;
        bool is_unsent;
        uint8_t data[KELLER_NOTED_DATA];
    } replies[KELLER_TRANSCRIPT_SIZE];
};

/* Begins a run whose one exchange goes through `link`. */
struct keller_link keller_transcript_run(struct keller_transcript *transcript,
                                         struct keller_link link);

/*
 * After a run. True if the call has come to its end: its result counts, and the transcript is empty
 * again. A read that shows a restart, or that fails on this side, is made again in the next.
 */
bool keller_transcript_ended(struct keller_transcript *transcript);

#endif
