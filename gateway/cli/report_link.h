/*
 * A link that sends nothing but reads, and notes each in a report.
 *
 * On a port it drives the wire itself. A master would hold the device to the table that is on
 * trial: to its reply time, and to answering F69.
 */
#ifndef GATEWAY_CLI_REPORT_LINK_H
#define GATEWAY_CLI_REPORT_LINK_H

#include "gateway/cli/target.h"
#include "keller/report/report.h"

struct report_link {
    struct report *report;
    struct target *target;
    struct keller_link gateway;
    struct keller_wire wire;
    struct keller_timing timing;
    struct keller_trace heard; /* after the latest request */
    int64_t slowest;           /* of the replies so far */
    unsigned second_chances;
    bool has_answered;
    unsigned losses; /* in a row */
    unsigned owed;   /* replies that may still come */
    bool has_twin;   /* a reply came that was not owed */
};

/* Makes it the link of the target's device. `link` must stay where it is. */
void report_link_attach(struct report_link *link, struct target *target, struct report *report);

/* Waits for the reply of a second device, and from then on only as long as this one needs. */
void report_link_settle(struct report_link *link);

#endif
