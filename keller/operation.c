#include "keller/operation.h"

#include "keller/bytes.h"
#include "keller/change.h"
#include "keller/names.h"

#include <math.h>

enum {
    CH0_CURVE = 14
};

static const char not_writable[] = "KELLER's documents do not let it be written on this firmware";

bool keller_needs_warm_up(const struct keller_operation *operation)
{
    return operation->kind == KELLER_ZERO || operation->kind == KELLER_SET_CTD;
}

static uint8_t byte_after(const struct keller_operation *operation, double old_value)
{
    unsigned kept = isnan(old_value) ? 0 : (unsigned)old_value & ~(unsigned)operation->mask;
    return (uint8_t)(kept | ((unsigned)operation->value & operation->mask));
}

static enum keller_status object_to_value(struct keller_finding *finding, const char *objection)
{
    finding->objection = objection;
    finding->blames_value = objection != NULL;
    return KELLER_OK;
}

static enum keller_status examine_root_threshold(struct keller_device *device,
                                                 struct keller_finding *finding)
{
    uint8_t mode = 0;
    enum keller_status status = keller_read_setting(device, KELLER_CFG_CH0, &mode);
    if (keller_is_root_mode(mode))
        object_to_value(finding, "while CH0 is a square root, coefficient 53 must be above 0");
    return status;
}

/* A device may round a float's last bit. In a whole number, such as a date, that bit counts. */
static bool is_held(float value, float stored)
{
    return value == stored || (value != truncf(value) && nextafterf(value, stored) == stored);
}

static enum keller_status examine_coefficient(struct keller_device *device,
                                              const struct keller_operation *operation,
                                              struct keller_finding *finding)
{
    float value = (float)operation->value;
    float stored = NAN;
    if (!keller_can_write_coefficient(device->family, operation->number))
        return object_to_value(finding, not_writable);
    enum keller_status status = keller_read_coefficient(device, operation->number, &stored);
    finding->old_value = (double)stored;
    finding->is_needed = !is_held(value, stored);
    if (status != KELLER_OK || !finding->is_needed)
        return status;
    if (operation->number == KELLER_ROOT_THRESHOLD && value <= 0 &&
        (device->features & KELLER_HAS_COMPUTED_CH0))
        return examine_root_threshold(device, finding);
    return object_to_value(finding,
                           keller_coefficient_objection(device->family, operation->number, value));
}

static enum keller_status examine_curve(struct keller_device *device,
                                        struct keller_finding *finding)
{
    uint8_t pressures = 0;
    enum keller_status status = keller_read_setting(device, KELLER_CFG_P, &pressures);
    if (keller_has_channel(pressures, KELLER_P2))
        object_to_value(finding,
                        "on this firmware, mode 14 of CH0 is only for a device without P2");
    return status;
}

static enum keller_status examine_bits(struct keller_device *device,
                                       const struct keller_operation *operation,
                                       struct keller_finding *finding)
{
    uint8_t byte = 0;
    if (!keller_can_write_setting(device->family, operation->number))
        return object_to_value(finding, not_writable);
    enum keller_status status = keller_read_setting(device, operation->number, &byte);
    uint8_t wanted = byte_after(operation, byte);
    finding->old_value = byte;
    finding->is_needed = wanted != byte;
    if (status != KELLER_OK || !finding->is_needed)
        return status;
    if (operation->number == KELLER_CFG_CH0 && wanted == CH0_CURVE &&
        (device->features & KELLER_CURVE_EXCLUDES_P2))
        return examine_curve(device, finding);
    return object_to_value(
        finding, keller_setting_objection(device->family, operation->number, byte, wanted));
}

static enum keller_status examine_zeroing(struct keller_device *device,
                                          const struct keller_operation *operation,
                                          struct keller_finding *finding)
{
    if (!keller_can_zero(device->family, operation->number))
        return KELLER_UNSUPPORTED;
    const struct keller_zero_command *command = keller_zero_command(operation->number);
    struct keller_reading reading = {.quality = KELLER_NOT_READ};
    enum keller_status status = keller_read_channel(
        device, command->channel < 0 ? KELLER_P1 : (unsigned)command->channel, &reading);
    /* Early firmware gives a number even for a sensor that it lacks. */
    if (status == KELLER_OK && command->takes_setpoint && command->channel >= 0 &&
        command->channel != KELLER_P1) {
        uint16_t active = 0;
        status = keller_read_active_channels(device, &active);
        if (!keller_has_channel(active, (unsigned)command->channel))
            reading.quality = KELLER_INACTIVE;
    }
    if (reading.quality == KELLER_GOOD)
        finding->old_value = (double)reading.value;
    else if (command->takes_setpoint)
        finding->objection = "the channel has no good value to zero";
    return status;
}

static enum keller_status examine_move(struct keller_device *device,
                                       const struct keller_operation *operation,
                                       struct keller_finding *finding)
{
    struct keller_device occupant = {
        .link = device->link, .address = (uint8_t)operation->number, .retries = 1};
    enum keller_status status = keller_identify(&occupant);
    finding->old_value = device->address;
    if (keller_outcome_of(status) == KELLER_UNTRIED)
        return status;
    if (status != KELLER_TIMEOUT)
        finding->objection = "something answers at the new address";
    return KELLER_OK;
}

static enum keller_status examine_ctd(struct keller_device *device,
                                      const struct keller_operation *operation,
                                      struct keller_finding *finding)
{
    uint8_t bytes[4] = {0};
    enum keller_status status = keller_read_ctd(device, operation->number, bytes);
    float stored =
        operation->number == KELLER_CTD_RANGE ? (float)bytes[0] : keller_get_float(bytes);
    finding->old_value = (double)stored;
    finding->is_needed = stored != (float)operation->value;
    return status;
}

enum keller_status keller_examine(struct keller_device *device,
                                  const struct keller_operation *operation,
                                  struct keller_finding *finding)
{
    *finding = (struct keller_finding){.old_value = (double)NAN, .is_needed = true};
    switch (operation->kind) {
    case KELLER_SET_COEFFICIENT:
        return examine_coefficient(device, operation, finding);
    case KELLER_SET_BITS:
        return examine_bits(device, operation, finding);
    case KELLER_ZERO:
        return examine_zeroing(device, operation, finding);
    case KELLER_MOVE:
        return examine_move(device, operation, finding);
    case KELLER_SET_CTD:
        return examine_ctd(device, operation, finding);
    case KELLER_SET_CLOCK:
    case KELLER_START_RECORDING:
    case KELLER_STOP_RECORDING:
    case KELLER_WRITE_TEXT:
        return KELLER_OK;
    case KELLER_OPERATION_KINDS:
        break;
    }
    return KELLER_UNSUPPORTED;
}

static enum keller_status apply_ctd(struct keller_device *device,
                                    const struct keller_operation *operation)
{
    uint8_t bytes[4] = {0};
    if (operation->number == KELLER_CTD_RANGE)
        bytes[0] = (uint8_t)operation->value;
    else
        keller_put_float(bytes, (float)operation->value);
    return keller_write_ctd(device, operation->number, bytes);
}

enum keller_status keller_apply(struct keller_device *device,
                                const struct keller_operation *operation,
                                const struct keller_finding *finding)
{
    float stored;
    unsigned number = operation->number;
    switch (operation->kind) {
    case KELLER_SET_COEFFICIENT:
        return keller_write_coefficient(device, number, (float)operation->value, &stored);
    case KELLER_SET_BITS:
        return keller_write_setting(device, number, byte_after(operation, finding->old_value));
    case KELLER_ZERO:
        return keller_zero(device, number, (float)operation->value);
    case KELLER_MOVE:
        return keller_set_address(device, (uint8_t)number);
    case KELLER_SET_CTD:
        return apply_ctd(device, operation);
    case KELLER_SET_CLOCK:
        return keller_set_clock(device, (uint32_t)operation->value);
    case KELLER_START_RECORDING:
        return keller_order_recording(device, &operation->recording, number == 1);
    case KELLER_STOP_RECORDING:
        return keller_stop_recording(device);
    case KELLER_WRITE_TEXT:
        return keller_write_text(device, &operation->text.memory, number, operation->text.bytes,
                                 operation->text.count);
    case KELLER_OPERATION_KINDS:
        break;
    }
    return KELLER_UNSUPPORTED;
}

void keller_append_operation(struct keller_text *text, const struct keller_operation *operation,
                             double old_value)
{
    char name[KELLER_NAME_SIZE];
    unsigned number = operation->number;
    double value = operation->value;
    switch (operation->kind) {
    case KELLER_SET_COEFFICIENT:
        keller_append(text, "%s", keller_coefficient_name(number, name));
        break;
    case KELLER_SET_BITS:
        keller_append(text, "%s", keller_config_byte_name(number, name));
        value = byte_after(operation, old_value);
        break;
    case KELLER_ZERO:
        keller_append(text, "%s", keller_zero_command(number % KELLER_ZERO_COMMANDS)->name);
        break;
    case KELLER_MOVE:
        keller_append(text, "address");
        value = number;
        break;
    case KELLER_SET_CTD:
        keller_append(text, "conductivity setting %u", number);
        break;
    case KELLER_SET_CLOCK:
        keller_append(text, "clock, new value %.0f", value);
        return;
    case KELLER_START_RECORDING:
        keller_append(text, "start of a recording%s", number == 1 ? " over earlier ones" : "");
        return;
    case KELLER_STOP_RECORDING:
        keller_append(text, "end of the recording");
        return;
    case KELLER_WRITE_TEXT:
        keller_append(text, "text at %u, new bytes ", number);
        keller_append_hex(text, operation->text.bytes, operation->text.count);
        return;
    case KELLER_OPERATION_KINDS:
        return;
    }
    if (!isnan(old_value))
        keller_append(text, ", old value %.7g", old_value);
    keller_append(text, ", new value %.7g", value);
}
