/* The DEVICE of a command: on a port of our own, or behind a running gateway. */
#ifndef GATEWAY_CLI_TARGET_H
#define GATEWAY_CLI_TARGET_H

#include "gateway/cli/output.h"
#include "gateway/control/remote.h"
#include "keller/master.h"

/* --port and how to drive it; then -c and --address. */
extern const struct option_spec line_options[];
extern const struct option_spec device_options[];

struct target {
    struct keller_device device;
    struct bus_config bus;
    struct keller_master *master; /* NULL behind a gateway */
    struct remote remote;
    struct config *config;                  /* NULL with --port */
    const struct device_config *configured; /* NULL with --port, and for a discovered device */
    bool traces;
    int64_t opened_at;
    char label[NAME_SIZE + 128]; /* for messages: "tank1 (Series 30, serial number 123)" */
};

/* Fills in `bus` from line_options. False after usage_error(). */
bool bus_from_options(const struct invocation *invocation, struct bus_config *bus);

/* Opens `target->bus`, closing what was open before. False after failure(). */
bool target_open_port(struct target *target);

typedef enum exit_code target_action(struct invocation *, struct target *, void *context);

/*
 * Opens and identifies the device that the command line names, runs `action` and closes it. NAME
 * has been taken from the operands by then; more are allowed if the usage has "...".
 */
enum exit_code with_target(struct invocation *invocation, target_action *action, void *context);

/* The same, but nothing has been sent: `action` identifies it, and calls target_check_serial(). */
enum exit_code with_unidentified_target(struct invocation *invocation, target_action *action,
                                        void *context);

/* Refuses another device than the configured one, and completes the label. */
enum exit_code target_check_serial(struct target *target);

/* One line on stderr, as --verbose shows it. `context` is not used. */
void print_trace(void *context, const struct keller_trace *trace);

/* Says that `what` failed, why, and what to check. */
enum exit_code target_failure(const struct target *target, const char *what,
                              enum keller_status status);

/* Whether exactly one device answers at `address`. Waits out a reply time for a second one. */
bool answers_alone(struct keller_master *master, struct keller_device *device);

/* Before any change: refuses where a second device would be changed as well. */
enum exit_code target_require_single(struct target *target);

/* Every change goes this way: through the gateway if there is one, and else with the same guards.
 */
struct change_report target_change(struct target *target, const struct keller_operation *operation);

/* Says that `what` has failed, and whether the device may have been changed. */
enum exit_code change_failure(const struct target *target, const char *what,
                              const struct change_report *report);

/* target_change(), and change_failure() if that fails. */
enum exit_code target_require_change(struct target *target, const char *what,
                                     struct keller_operation operation);

/* Waits until a logger that has just woken has measured. */
void target_warm_up(const struct target *target);

void sleep_until(int64_t deadline);

#endif
