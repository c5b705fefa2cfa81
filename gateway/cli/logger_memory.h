/* Reading a logger's memory for a command: its directory, and pages as fast as is safe. */
#ifndef GATEWAY_CLI_LOGGER_MEMORY_H
#define GATEWAY_CLI_LOGGER_MEMORY_H

#include "gateway/cli/logger.h"
#include "gateway/cli/logger_csv.h"

struct logger_memory {
    struct target *target;
    struct keller_logger_status status;
    size_t record_count; /* damaged pages between records count here, but get no number */
    struct keller_record *records;
    size_t pages_at_once; /* by F68; 0: by F67 */
};

/* Reads the status and the directory. Close it whatever this returns. */
enum exit_code logger_memory_open(struct logger_memory *memory, struct target *target);
void logger_memory_close(struct logger_memory *memory);

/* Switches to F68 if the logger is alone on its line, by the user's word or by a check. */
void logger_memory_speed_up(struct logger_memory *memory, bool is_said_to_be_alone);

/*
 * Fills in the bytes of `pages` from their numbers, trying each several times. A page that the
 * logger refuses to give is marked as left out. `progress` may be NULL.
 */
enum exit_code logger_memory_read(struct logger_memory *memory, struct downloaded_page *pages,
                                  size_t count, struct progress *progress);

/* Whether the configuration puts another device on the target's bus. */
bool has_configured_neighbours(const struct target *target);

#endif
