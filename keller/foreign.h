/*
 * What the master sends to another maker's device, and when. No I/O and no clock. Not installed.
 *
 * A request goes out once no older reply can be taken for its own (ledger.h). Until then it gets a
 * fence that the device answers (repertoire.h), or else it waits. Nothing is known of what an
 * earlier master has left unanswered; that is over once functions 7 and then 8 have been answered,
 * since no master sends function 8 at any other time, or else when the bound has passed.
 */
#ifndef KELLER_FOREIGN_H
#define KELLER_FOREIGN_H

#include "keller/ledger.h"
#include "keller/pacing.h"
#include "keller/repertoire.h"

/* Starts as zeros. */
struct keller_foreign {
    struct keller_ledger ledger;
    struct keller_repertoire repertoire;
    struct keller_pacing pacing;
    int64_t reply_time;    /* the longest lately; 0 until there has been a reply */
    int64_t doubtful_time; /* the most that the latest can have taken, if that is not known */
    int64_t taken_over_at;
    bool knows_reply_time; /* from a reply that can only have been to one request */
    unsigned greetings;    /* answered since then */
};

enum keller_move_kind {
    KELLER_MOVE_SEND,
    KELLER_MOVE_FENCE,
    KELLER_MOVE_GUESS, /* a fence that may well go unanswered */
    KELLER_MOVE_WAIT,
    KELLER_MOVE_SPARE, /* the device ignores this request, and is not asked again yet */
};

struct keller_move {
    enum keller_move_kind kind;
    struct keller_request request; /* with the patience for it */
    int64_t until;                 /* of a wait */
};

/* Another master may have had the wire until `when`. */
void keller_foreign_take_over(struct keller_foreign *device, int64_t when);

/* `timeout` is the configured one, or 0. */
struct keller_move keller_foreign_plan(struct keller_foreign *device,
                                       const struct keller_request *request, int64_t timeout,
                                       bool echo_is_known, int64_t now);

/* What has come of a move that went out. */
struct keller_result {
    struct keller_turn turn;
    int64_t asked_at;
    int64_t reply_time;
    enum keller_status status;
    size_t reply_length; /* of its data */
};

void keller_foreign_note_sent(struct keller_foreign *device, const struct keller_move *move,
                              int64_t now);

/* False for an answer that may be to another request. */
bool keller_foreign_note_result(struct keller_foreign *device, const struct keller_move *move,
                                const struct keller_result *result, int64_t now);

/* A whole frame from its address that nobody waited for. False if none was owed. */
bool keller_foreign_note_stray(struct keller_foreign *device, uint8_t function, size_t length,
                               int64_t now);

#endif
