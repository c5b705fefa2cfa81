/* `set-address`. */
#include "gateway/cli/target.h"

static const struct option_spec options[] = {{"to", "N", "the new address, 1 to 249", 0}, {0}};

static const char *configured_at(const struct target *target, uint8_t address)
{
    for (size_t i = 0; target->configured && i < target->config->device_count; i++) {
        const struct device_config *other = &target->config->devices[i];
        /* A KELLER device would answer for itself; this one might be off, or deaf to F48. */
        if (other != target->configured && other->bus == target->configured->bus &&
            other->address == address)
            return other->name;
    }
    return NULL;
}

/* Another maker's device ignores F48, but answers or refuses a Modbus read. */
static bool answers_modbus(struct keller_device occupant)
{
    uint16_t ignored;
    occupant.retries = 0;
    enum keller_status status = keller_read_registers(&occupant, 0, 1, &ignored);
    return status != KELLER_TIMEOUT && status != KELLER_UNSUPPORTED;
}

/* Sets `is_there` if the device itself has the address already. */
static enum exit_code require_free(const struct target *target, uint8_t address, bool *is_there)
{
    const char *name = configured_at(target, address);
    if (name)
        return failure("address %u is in use: the configuration has device %s there", address,
                       name);
    struct keller_device occupant = {.link = target->device.link, .address = address, .retries = 1};
    /* This comes first: once F48 has gone unanswered, the master sends nothing else there. */
    bool has_answered_modbus = answers_modbus(occupant);
    enum keller_status status = keller_identify(&occupant);
    *is_there = status == KELLER_OK && occupant.serial == target->device.serial;
    if (status == KELLER_OK && !*is_there)
        return failure("address %u is in use by a %s with serial number %lu; choose another",
                       address, occupant.family->name, (unsigned long)occupant.serial);
    if (status == KELLER_LINE_DOWN || status == KELLER_BUSY)
        return target_failure(target, "cannot check the new address", status);
    if (status != KELLER_OK && (status != KELLER_TIMEOUT || has_answered_modbus))
        return failure("address %u is in use: something answers there; choose another", address);
    return EXIT_DONE;
}

static void print_move(const json_t *report)
{
    printf("%s, serial number %lld, answers at address %lld.\n", text_in(report, "model"),
           integer_in(report, "serial"), integer_in(report, "address"));
}

static enum exit_code move(const struct invocation *invocation, struct target *target,
                           uint8_t address)
{
    bool keeps_its_own = target->device.address > KELLER_LAST_BUS_ADDRESS;
    enum exit_code code =
        confirm(invocation, "This moves %s to address %u.", target->label, address);
    if (code == EXIT_DONE)
        code = target_require_change(
            target, "it is not confirmed at the new address",
            (struct keller_operation){.kind = KELLER_MOVE, .number = address});
    if (code != EXIT_DONE)
        return code;
    if (target->configured && !keeps_its_own)
        fprintf(stderr,
                "Now write address = %u under [device %s] in %s, and unit_id = %d to keep "
                "its unit id.\n",
                address, target->configured->name, option(invocation, "config"),
                (int)target->configured->unit_id);
    return EXIT_DONE;
}

static enum exit_code set_address(struct invocation *invocation, struct target *target, void *to)
{
    uint8_t address = (uint8_t) * (const int64_t *)to;
    uint8_t old_address = target->device.address;
    bool is_there = false;
    enum exit_code code = target_require_single(target);
    if (code == EXIT_DONE)
        code = require_free(target, address, &is_there);
    if (code == EXIT_DONE && !is_there)
        code = move(invocation, target, address);
    if (code != EXIT_DONE)
        return code;
    json_t *report = json_pack("{s:i, s:i}", "old_address", old_address, "address", address);
    json_add_identity(report, &target->device.identity, target->device.serial);
    print_report(invocation, report, print_move);
    return EXIT_DONE;
}

static enum exit_code run(struct invocation *invocation)
{
    int64_t to = 0;
    if (!integer_option(invocation, "to", 1, KELLER_LAST_BUS_ADDRESS, &to))
        return EXIT_USAGE;
    if (to == 0)
        return usage_error(invocation, "say which address it should get: --to N");
    return with_target(invocation, set_address, &to);
}

const struct command set_address_command = {
    .name = "set-address",
    .summary = "Give a device another bus address",
    .usage = "DEVICE --to N",
    .example = "set-address --port /dev/ttyUSB0 --address 1 --to 2",
    .options = {line_options, device_options, options, yes_option, json_option},
    .takes_operands = true,
    .run = run,
};
