/* A record of one frame on the wire, and what it means in words. */
#ifndef KELLER_TRACE_H
#define KELLER_TRACE_H

#include "keller/family.h"
#include "keller/frame.h"
#include "keller/text.h"

enum keller_trace_kind {
    KELLER_TRACE_REQUEST,
    KELLER_TRACE_REPLY,
    KELLER_TRACE_FAILURE, /* whatever was heard instead of a reply, if anything */
    KELLER_TRACE_STRAY,   /* an intact reply that nobody was waiting for */
};

enum {
    KELLER_TRACE_BYTES = 48
};

/* Self-contained, so that it can be kept and put into words only when somebody looks. */
struct keller_trace {
    int64_t at;
    enum keller_trace_kind kind;
    enum keller_status status;
    enum keller_dialect dialect;
    uint8_t address;
    uint8_t function;
    uint8_t item;  /* the request's first data byte, which its reply does not repeat */
    size_t length; /* of the frame; only the first KELLER_TRACE_BYTES are kept */
    uint8_t bytes[KELLER_TRACE_BYTES];
    const struct keller_family *family; /* of the device; with NULL, it is taken for the usual */
};

/* As keller_status_text(), but with the device's own code for an exception. */
void keller_append_outcome(struct keller_text *text, enum keller_status status, uint8_t exception);

void keller_append_trace_bytes(struct keller_text *text, const struct keller_trace *trace);
void keller_append_trace_meaning(struct keller_text *text, const struct keller_trace *trace);

/* An arrow for the direction, the bytes, and the meaning. */
void keller_append_trace(struct keller_text *text, const struct keller_trace *trace);

#endif
