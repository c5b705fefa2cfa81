/* How a command changes its target. */
#include "gateway/cli/target.h"

#include <string.h>

/* Notes whether a change has left, which no status tells. */
struct watched_link {
    struct keller_link link;
    bool has_sent;
};

static enum keller_status exchange(void *context, const struct keller_request *request,
                                   struct keller_reply *reply)
{
    struct watched_link *watched = context;
    enum keller_status status = watched->link.exchange(watched->link.context, request, reply);
    watched->has_sent |= keller_changes_device(request) && keller_may_have_acted(status, reply);
    return status;
}

/* It may have fallen asleep while the user was making up their mind. */
static enum keller_status wake_and_warm_up(struct target *target)
{
    struct keller_device *device = &target->device;
    struct keller_reply reply;
    enum keller_status status = keller_call(device, KELLER_F69_READ_SERIAL, NULL, 0, &reply);
    if (status != KELLER_OK && !keller_is_exception(status))
        return status;
    target->opened_at = keller_master_contact(target->master, device->address)->awake_since;
    target_warm_up(target);
    return KELLER_OK;
}

static struct change_report change_directly(struct target *target,
                                            const struct keller_operation *operation)
{
    struct watched_link watched = {target->device.link, false};
    struct keller_finding finding = {0};
    struct change_report report = {KELLER_OK};
    if (keller_needs_warm_up(operation) && target->device.family->warm_up_ms > 0)
        report.status = wake_and_warm_up(target);
    if (report.status == KELLER_OK)
        report.status = keller_examine(&target->device, operation, &finding);
    if (report.status != KELLER_OK || !finding.is_needed)
        return report;

    /* Another device may have been connected during the question, too. */
    if (!finding.objection &&
        keller_master_tally(target->master, target->device.address)->doubled_replies > 0)
        finding.objection = "several devices answer there; connect one at a time";
    if (finding.objection) {
        report.status = finding.blames_value ? KELLER_BAD_VALUE : KELLER_DEVICE_FAILURE;
        snprintf(report.refusal, sizeof report.refusal, "%s", finding.objection);
        return report;
    }
    target->device.link = (struct keller_link){exchange, &watched};
    report.status = keller_apply(&target->device, operation, &finding);
    report.was_sent = watched.has_sent;
    target->device.link = watched.link;
    return report;
}

struct change_report target_change(struct target *target, const struct keller_operation *operation)
{
    target->device.unanswered = 0;
    return target->master ? change_directly(target, operation)
                          : remote_change(&target->remote, target->device.serial, operation);
}

enum exit_code change_failure(const struct target *target, const char *what,
                              const struct change_report *report)
{
    const char *cause = keller_status_text(report->status);
    if (report->was_sent && report->status != KELLER_NOT_CONFIRMED)
        return failure("%s: %s: %s, so it may or may not have been changed; look with "
                       "`keller-gateway read` before you try again",
                       target->label, what, cause);
    if (report->refusal[0] != '\0' && strcmp(report->refusal, cause) != 0)
        return failure("%s: %s: %s", target->label, what, report->refusal);
    return target_failure(target, what, report->status);
}

enum exit_code target_require_change(struct target *target, const char *what,
                                     struct keller_operation operation)
{
    struct change_report report = target_change(target, &operation);
    return report.status == KELLER_OK ? EXIT_DONE : change_failure(target, what, &report);
}
