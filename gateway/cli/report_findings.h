/* What a report says about the family table, as the table is today. No I/O. */
#ifndef GATEWAY_CLI_REPORT_FINDINGS_H
#define GATEWAY_CLI_REPORT_FINDINGS_H

#include "keller/report/report.h"

#include <jansson.h>

/*
 * An object with the device's identity, "source", the "limits" that were found, what is "untried",
 * and the "differences": each has a "subject", and what the "table" and the "device" say of it.
 */
json_t *report_findings(const struct report *report);

#endif
