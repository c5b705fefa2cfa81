/* Which reads make a report: all that the gateway uses, and a step beyond each limit. */
#ifndef GATEWAY_CLI_REPORT_SURVEY_H
#define GATEWAY_CLI_REPORT_SURVEY_H

#include "gateway/cli/target.h"
#include "keller/report/report.h"

struct survey_options {
    unsigned pages; /* a logger's newest, at most KELLER_MAX_PAGES_AT_ONCE */
    bool is_alone;  /* on its line, so F68 disturbs nobody */
};

/* Fills an empty report from a target that is open. Anything but EXIT_DONE follows failure(). */
enum exit_code survey_device(struct target *target, struct survey_options options,
                             struct report *report);

#endif
