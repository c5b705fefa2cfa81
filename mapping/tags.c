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
    case SOURCE_EXTRA_COEFFICIENT:
        return strncmp(keller_coefficient_name(number, name), "coefficient_", 12) != 0;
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

/* Without a device, CH0 may be anything. */
static struct keller_meaning meaning_of(const struct snapshot *device, unsigned channel)
{
    if (device && device->family)
        return snapshot_meaning(device, channel);
    if (channel == KELLER_CH0)
        return keller_meaning_of(NULL, 0, channel);
    return (struct keller_meaning){keller_channel_name(channel), keller_channel_unit(channel),
                                   keller_channel_quantity(channel)};
}

static const char *integer_unit(const struct map_value *value, enum keller_quantity quantity)
{
    /* The 32-bit form of CH0 is scaled like a pressure, whatever it is. */
    bool is_hundredths = value->row->type == TYPE_INT16 ||
                         keller_channel_quantity(value->number) == KELLER_TEMPERATURE;
    switch (quantity) {
    case KELLER_PRESSURE:
        return is_hundredths ? "0.01 bar" : "Pa";
    case KELLER_TEMPERATURE:
        return is_hundredths ? "0.01 C" : "0.00001 C";
    default:
        return is_hundredths ? "0.01" : "0.00001";
    }
}

static const char *own_unit(const struct map_value *value, const struct map_options *options,
                            const struct snapshot *device)
{
    if (value->row->source == SOURCE_ZERO) {
        const struct keller_zero_command *command = keller_zero_command(value->number);
        return command->takes_setpoint ? meaning_of(device, (unsigned)command->channel).unit : "";
    }
    if (value->row->source == SOURCE_CHANNEL_IN_UNIT)
        return chosen_unit_name(options, meaning_of(device, value->number));
    if (value->row->source != SOURCE_CHANNEL)
        return keller_coefficient_unit(value->number);
    struct keller_meaning meaning = meaning_of(device, value->number);
    return value->row->type == TYPE_FLOAT ? meaning.unit : integer_unit(value, meaning.quantity);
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

struct tag tag_of(const struct map_value *value, const struct map_options *options,
                  const struct snapshot *device)
{
    const struct map_row *row = value->row;
    char name[KELLER_NAME_SIZE];
    struct tag tag = {.type = type_name(row->type),
                      .access = access_of(value),
                      .is_listed = own_name(value, name)};
    snprintf(tag.name, sizeof tag.name, "%s%s", name, row->name);
    snprintf(tag.unit, sizeof tag.unit, "%s",
             row->unit ? row->unit : own_unit(value, options, device));
    return tag;
}
