#include "mapping/write.h"

#include "keller/bytes.h"
#include "keller/change.h"

#include <math.h>

/* KELLER has it read-only at this register, though F31 may write it. */
enum {
    CELL_CONSTANT = 0x03EC
};

/* Fills in all but the value. False for a register that stands for nothing changeable. */
static bool change_at(const struct keller_family *family, unsigned features,
                      const struct map_value *value, struct change *change)
{
    int number = (int)value->number;
    enum change_kind kind = CHANGE_SETTING;
    switch (value->row->source) {
    case SOURCE_LOW_COEFFICIENT:
        if (value->number + family->hidden_coefficients >= value->row->count)
            return false;
        kind = CHANGE_COEFFICIENT;
        break;
    case SOURCE_EXTRA_COEFFICIENT:
        if (!map_is_extra(family, value->address) || value->address == CELL_CONSTANT)
            return false;
        kind = CHANGE_COEFFICIENT;
        break;
    case SOURCE_COEFFICIENT:
        kind = CHANGE_COEFFICIENT;
        break;
    case SOURCE_ZERO:
        kind = CHANGE_ZERO;
        break;
    case SOURCE_CONFIG_PARAMETER:
        number = keller_byte_at_place((struct keller_index_place){
            (uint8_t)(number / KELLER_INDEX_SIZE), (uint8_t)(number % KELLER_INDEX_SIZE)});
        break;
    case SOURCE_CONFIG_BYTE:
        if (!(features & KELLER_HAS_CONFIG_BYTES))
            return false;
        break;
    case SOURCE_SETTING:
        break;
    default:
        return false;
    }
    *change = (struct change){.kind = kind, .number = (uint8_t)number};
    return number >= 0;
}

static bool is_allowed(const struct keller_family *family, const struct change *change)
{
    switch (change->kind) {
    case CHANGE_COEFFICIENT:
        return keller_can_write_coefficient(family, change->number);
    case CHANGE_SETTING:
        /* It would cut the device off. */
        return change->number != KELLER_UART && keller_can_write_setting(family, change->number);
    default:
        return keller_can_zero(family, change->number);
    }
}

bool map_is_writable(const struct keller_family *family, unsigned features,
                     const struct map_value *value)
{
    struct change change;
    return change_at(family, features, value, &change) && is_allowed(family, &change);
}

struct keller_operation operation_for(const struct change *change)
{
    static const enum keller_operation_kind kinds[] = {
        [CHANGE_COEFFICIENT] = KELLER_SET_COEFFICIENT,
        [CHANGE_SETTING] = KELLER_SET_BITS,
        [CHANGE_ZERO] = KELLER_ZERO,
    };
    return (struct keller_operation){.kind = kinds[change->kind],
                                     .number = change->number,
                                     .mask = UINT8_MAX,
                                     .value = (double)change->value};
}

/* NULL if the device can take the value. */
static const char *fault_in_value(const struct snapshot *device, const struct change *change)
{
    if (!isfinite(change->value))
        return "the value is NaN or infinite";
    if (change->kind == CHANGE_COEFFICIENT)
        return keller_coefficient_objection(device->family, change->number, change->value);
    /* Which bits it changes is judged later, against what the device holds then. */
    if (change->kind == CHANGE_SETTING)
        return keller_setting_objection(device->family, change->number, (unsigned)change->value,
                                        (unsigned)change->value);
    if (change->value != 0 && keller_zero_command(change->number)->takes_setpoint &&
        !(device->features & KELLER_HAS_SETPOINT))
        return "this device zeroes only to a setpoint of 0";
    return NULL;
}

static enum map_exception refuse(struct write_plan *plan, enum map_exception exception,
                                 const char *refusal)
{
    plan->count = 0;
    plan->refusal = refusal;
    return exception;
}

enum map_exception map_plan_write(const struct snapshot *device, enum word_order order,
                                  uint16_t first, uint16_t count, const uint16_t *registers,
                                  struct write_plan *plan)
{
    const uint32_t end = (uint32_t)first + count;
    plan->count = 0;
    plan->refusal = NULL;
    struct map_value value;
    for (uint32_t address = first; address < end; address += map_width(value.row)) {
        struct change *change = &plan->changes[plan->count++];
        if (!map_value_at(address, &value) ||
            !change_at(device->family, device->features, &value, change) ||
            !is_allowed(device->family, change))
            return refuse(plan, MAP_ILLEGAL_ADDRESS, "a register is not writable on this device");
        if (value.address != address || address + map_width(value.row) > end)
            return refuse(plan, MAP_ILLEGAL_ADDRESS, "it covers half of a float");
        const uint16_t *words = registers + (address - first);
        change->value = value.row->type == TYPE_FLOAT ? keller_float_of(decode_pair(order, words))
                                                      : (float)words[0];
    }
    for (size_t i = 0; i < plan->count; i++) {
        const char *fault = fault_in_value(device, &plan->changes[i]);
        if (fault)
            return refuse(plan, MAP_ILLEGAL_VALUE, fault);
    }
    return MAP_OK;
}
