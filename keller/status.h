/* How an operation ended. */
#ifndef KELLER_STATUS_H
#define KELLER_STATUS_H

#include <stdbool.h>

enum keller_status {
    KELLER_OK,

    /* The device answered, and refused. */
    KELLER_NO_FUNCTION,    /* exception 1 */
    KELLER_NO_ITEM,        /* exception 2 */
    KELLER_BAD_VALUE,      /* exception 3 */
    KELLER_DEVICE_FAILURE, /* exception 4, or one that KELLER does not define */
    KELLER_RESTARTED,      /* exception 32, or any other sign that it may be another device now */

    /* No usable answer came. The request may have been carried out all the same. */
    KELLER_TIMEOUT,
    KELLER_BAD_FRAME,
    KELLER_WRONG_ECHO,

    /* The device answered, but not as hoped. */
    KELLER_OTHER_DEVICE,
    KELLER_NOT_CONFIRMED,
    KELLER_NOT_READY,

    /* The failure is on this side of the wire. */
    KELLER_LINE_DOWN,
    KELLER_CANCELLED,
    KELLER_BUSY,
    KELLER_UNSUPPORTED,

    KELLER_STATUS_COUNT
};

/* What a status means to whoever decides what to do next. */
enum keller_outcome {
    KELLER_DONE,
    KELLER_LACKING,  /* it has no such function or item, by its own word or by its family's */
    KELLER_DECLINED, /* it said no this time, or did not take the value */
    KELLER_LOST,     /* no usable answer came */
    KELLER_IN_DOUBT, /* it has restarted, or is another device */
    KELLER_UNTRIED,  /* this side did not get to the end of it */
};

enum keller_outcome keller_outcome_of(enum keller_status status);

/* Whether the status is that of a reply from the device: agreement, or an exception. */
bool keller_is_answer(enum keller_status status);

/* Any exception but the one that shows a restart. */
bool keller_is_exception(enum keller_status status);

/* A phrase in lower case, to follow a colon in a message. */
const char *keller_status_text(enum keller_status status);

/* Exceptions 1 to 3, or its family cannot. */
bool keller_is_refusal(enum keller_status status);

/* No usable answer came, so asking again may help. */
bool keller_is_lost(enum keller_status status);

/* A cause in words, for failures that a status cannot describe. */
struct keller_error {
    char text[512];
};

/* Sets the text and returns false, so that a caller can `return keller_fail(...)`. */
bool keller_fail(struct keller_error *error, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

#endif
