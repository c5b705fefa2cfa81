#include "mapping/tags.h"

#include "keller/bytes.h"
#include "keller/change.h"
#include "keller/names.h"
#include "mapping/write.h"

#include <stdio.h>

const char *type_name(enum value_type type)
{
    static const char *const names[] = {"uint16", "int16", "uint32", "int32", "float"};
    return names[type];
}

double decode_value(enum value_type type, enum word_order order, const uint16_t *registers)
{
    switch (type) {
    case TYPE_UINT16:
        return registers[0];
    case TYPE_INT16:
        return (int16_t)registers[0];
    case TYPE_UINT32:
        return decode_pair(order, registers);
    case TYPE_INT32:
        return (int32_t)decode_pair(order, registers);
    default:
        return (double)keller_float_of(decode_pair(order, registers));
    }
}

bool is_about_channel(const struct map_value *value)
{
    return value->row->source <= SOURCE_AGE;
}

/* Writes the value's own name, and returns whether it is more than a number. */
static bool own_name(const struct map_value *value, char name[KELLER_NAME_SIZE])
{
    unsigned number = value->number;
    const char *known = "";
    switch (value->row->source) {
    case SOURCE_CHANNEL:
    case SOURCE_CHANNEL_IN_UNIT:
    case SOURCE_QUALITY:
    case SOURCE_AGE:
        snprintf(name, KELLER_NAME_SIZE, "%s", keller_channel_name(number));
        return keller_channel_quantity(number) != KELLER_PLAIN_NUMBER;
    case SOURCE_SETTING:
    case SOURCE_CONFIG_BYTE:
        return strncmp(keller_config_byte_name(number, name), "config_", 7) != 0;
    case SOURCE_CONFIG_PARAMETER:
        snprintf(name, KELLER_NAME_SIZE, "index%u_%u", number / KELLER_INDEX_SIZE,
                 number % KELLER_INDEX_SIZE);
        return false;
    case SOURCE_COEFFICIENT:
    case SOURCE_LOW_COEFFICIENT:
        /* Those that are at 0x0300 too are listed there. */
        return strncmp(keller_coefficient_name(number, name), "coefficient_", 12) != 0 &&
               (value->row->source == SOURCE_LOW_COEFFICIENT || number > 111);
    case SOURCE_NATIVE:
        snprintf(name, KELLER_NAME_SIZE, "native_%04X", (unsigned)value->address);
        return false;
    case SOURCE_CTD_FACTOR:
        known = keller_ctd_factor_name(number);
        break;
    case SOURCE_ZERO:
        known = keller_zero_command(number)->name;
        break;
    default:
        break;
    }
    snprintf(name, KELLER_NAME_SIZE, "%s", known);
    return true;
}

static const char *own_unit(const struct map_value *value, const struct map_options *options)
{
    if (value->row->source == SOURCE_ZERO) {
        const struct keller_zero_command *command = keller_zero_command(value->number);
        return command->takes_setpoint ? keller_channel_unit((unsigned)command->channel) : "";
    }
    if (value->row->source == SOURCE_CHANNEL_IN_UNIT)
        return chosen_unit_name(options, value->number);
    if (value->row->source != SOURCE_CHANNEL)
        return keller_coefficient_unit(value->number);
    if (value->row->type == TYPE_FLOAT)
        return keller_channel_unit(value->number);
    if (keller_channel_quantity(value->number) == KELLER_TEMPERATURE)
        return "0.01 C";
    return value->row->type == TYPE_INT16 ? "0.01 bar" : "Pa";
}

static const char *access_of(const struct map_value *value)
{
    if (value->row->source == SOURCE_ZERO)
        return "write";
    const struct keller_family *family;
    for (size_t i = 0; (family = keller_family_at(i)); i++)
        if (map_is_writable(family, family->features, value))
            return "read/write";
    return "read";
}

struct tag tag_of(const struct map_value *value, const struct map_options *options)
{
    const struct map_row *row = value->row;
    char name[KELLER_NAME_SIZE];
    struct tag tag = {.type = type_name(row->type),
                      .access = access_of(value),
                      .is_listed = own_name(value, name)};
    snprintf(tag.name, sizeof tag.name, "%s%s", name, row->name);
    snprintf(tag.unit, sizeof tag.unit, "%s", row->unit ? row->unit : own_unit(value, options));
    return tag;
}
