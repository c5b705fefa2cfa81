/* What the logger commands share. */
#ifndef GATEWAY_CLI_LOGGER_H
#define GATEWAY_CLI_LOGGER_H

#include "gateway/cli/target.h"
#include "keller/calendar.h"

/* Says so if the device is no logger. */
enum exit_code read_logger_status(struct target *target, struct keller_logger_status *status);

/* The same for a command that goes on to its pages, and so has to know their format. */
enum exit_code read_logger_layout(struct target *target, struct keller_logger_status *status);

/* Reads the status anew, and reports it. */
enum exit_code report_logger_status(const struct invocation *invocation, struct target *target);

/* Without asking. Waits until the logger shows it. */
enum exit_code stop_recording(struct target *target);

/* Leaves `time` alone if the option is not given. False after usage_error(). */
bool time_option(const struct invocation *invocation, const char *name, uint32_t *time);

static inline bool is_recording(const struct keller_logger_status *status)
{
    return status->state == KELLER_RECORDING || status->state == KELLER_WAITING;
}

#endif
