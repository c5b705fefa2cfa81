/* `zero`. */
#include "gateway/cli/target.h"
#include "keller/change.h"
#include "keller/clock.h"

/* For a reading that was taken after the change. Loggers measure once a second. */
#define SETTLING_TIME (100 * KELLER_MS)

struct zeroing {
    unsigned channel;
    unsigned command;
    double setpoint;
};

static const struct option_spec options[] = {
    {"channel", "NAME", "P1 (default), P2 or CH0; on 5.21 and 5.24 also T, TOB1, TOB2", 0},
    {"to", "BAR", "what the channel should read now; default 0", 0},
    {"reset", NULL, "go back to the factory's zero point", 0},
    {"min-max", NULL, "instead, restart a LEX's minimum and maximum from its pressure now", 0},
    {0},
};

static void print_zeroing(const json_t *report)
{
    printf("%s: ", text_in(json_object_get(report, "before"), "name"));
    print_reading(json_object_get(report, "before"));
    printf(" -> ");
    print_reading(json_object_get(report, "after"));
    putchar('\n');
}

static enum exit_code check(struct target *target, const struct zeroing *zeroing,
                            struct keller_reading *before)
{
    struct keller_device *device = &target->device;
    const char *name = keller_channel_name(zeroing->channel);
    uint16_t active = 0;
    enum keller_status status = keller_read_active_channels(device, &active);
    target_warm_up(target);
    if (status == KELLER_OK && keller_has_channel(active, zeroing->channel))
        status = keller_read_channel(device, zeroing->channel, before);
    if (status != KELLER_OK)
        return target_failure(target, "cannot read it", status);
    bool is_allowed = keller_can_zero(device->family, zeroing->command);
    if (!is_allowed && zeroing->command == KELLER_RESET_MIN_MAX)
        return failure("%s: only a LEX has a command that resets its minimum and maximum",
                       target->label);
    if (!is_allowed && zeroing->channel == KELLER_CH0 &&
        (device->features & KELLER_CH0_IS_UNSCALABLE))
        return failure("%s: on firmware 10.40, the offset of CH0 must stay 0", target->label);
    if (!is_allowed || !keller_has_channel(active, zeroing->channel))
        return failure("%s: it has no channel %s that can be zeroed", target->label, name);
    if (zeroing->setpoint != 0 && !(device->features & KELLER_HAS_SETPOINT))
        return failure("%s: it can be zeroed only to 0; leave out --to", target->label);
    if (before->quality != KELLER_GOOD && keller_zero_command(zeroing->command)->takes_setpoint)
        return failure("%s: %s has no good value to zero: %s", target->label, name,
                       keller_quality_text(before->quality));
    return target_require_single(target);
}

static enum exit_code zero(struct invocation *invocation, struct target *target, void *context)
{
    const struct zeroing *zeroing = context;
    struct keller_device *device = &target->device;
    struct keller_reading before = {0};
    enum exit_code code = check(target, zeroing, &before);
    struct keller_meaning meaning = keller_meaning_on(device, zeroing->channel);
    const char *name = meaning.name;
    const char *unit = meaning.unit;
    if (code == EXIT_DONE && zeroing->command == KELLER_RESET_MIN_MAX)
        code = confirm(invocation, "This resets the minimum and maximum on %s.", target->label);
    else if (code == EXIT_DONE && option(invocation, "reset"))
        code = confirm(invocation, "This resets the zero point of %s on %s.", name, target->label);
    else if (code == EXIT_DONE)
        code = confirm(invocation, "This makes %s on %s read %.7g %s where it now reads %.7g %s.",
                       name, target->label, zeroing->setpoint, unit, (double)before.value, unit);
    if (code != EXIT_DONE)
        return code;

    code = target_require_change(target, "cannot zero it",
                                 (struct keller_operation){.kind = KELLER_ZERO,
                                                           .number = (uint16_t)zeroing->command,
                                                           .value = zeroing->setpoint});
    if (code != EXIT_DONE)
        return code;
    sleep_until(keller_now() + SETTLING_TIME + device->family->warm_up_ms * KELLER_MS);
    struct keller_reading after;
    enum keller_status status = keller_read_channel(device, zeroing->channel, &after);
    if (status != KELLER_OK)
        return target_failure(target, "it is zeroed, but cannot be read back", status);
    print_report(invocation,
                 json_pack("{s:o, s:o}", "before",
                           json_channel(zeroing->channel, meaning, before.value, before.quality),
                           "after",
                           json_channel(zeroing->channel, meaning, after.value, after.quality)),
                 print_zeroing);
    return EXIT_DONE;
}

static enum exit_code run(struct invocation *invocation)
{
    const char *name = option(invocation, "channel");
    bool resets = option(invocation, "reset");
    int channel = keller_channel_named(name ? name : "P1");
    struct zeroing zeroing = {.channel = (unsigned)channel};
    if (option(invocation, "min-max")) {
        zeroing = (struct zeroing){.channel = KELLER_MAXIMUM, .command = KELLER_RESET_MIN_MAX};
        return name || resets || option(invocation, "to")
                   ? usage_error(invocation, "--min-max takes no --channel, --to or --reset")
                   : with_target(invocation, zero, &zeroing);
    }
    if (resets && option(invocation, "to"))
        return usage_error(invocation, "choose one of --to and --reset");
    if (!real_option(invocation, "to", &zeroing.setpoint))
        return EXIT_USAGE;
    for (; channel >= 0 && zeroing.command < KELLER_ZERO_COMMANDS; zeroing.command++) {
        const struct keller_zero_command *command = keller_zero_command(zeroing.command);
        if (command->channel == channel && command->takes_setpoint != resets)
            return with_target(invocation, zero, &zeroing);
    }
    return usage_error(invocation, "--channel %s: write P1, P2, CH0, T, TOB1 or TOB2", name);
}

const struct command zero_command = {
    .name = "zero",
    .summary = "Set or reset a channel's zero point",
    .usage = "DEVICE [--channel P1] [--to BAR | --reset | --min-max]",
    .example = "zero -c gateway.conf tank1 --to 0.963",
    .options = {line_options, device_options, options, yes_option, json_option},
    .takes_operands = true,
    .run = run,
};
