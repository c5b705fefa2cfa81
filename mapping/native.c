#include "mapping/native.h"

#include <math.h>

/* Below this lie the measured values. The gaps between them are empty in every firmware. */
enum {
    MEASUREMENTS_END = 0x0200,
    FIRST_READ_IN_PAIRS = 0x0300,
};

static bool is_native(const struct keller_family *family, uint32_t address)
{
    return !map_is_gateway_area(address) && keller_in_ranges(family->native_registers, address);
}

static bool is_worth_asking(const struct native_plan *plan, uint32_t address)
{
    struct map_value value;
    if (plan->is_sparing)
        return map_is_only_native(plan->family, address);
    return is_native(plan->family, address) &&
           (address >= MEASUREMENTS_END || map_value_at(address, &value));
}

/* Even where its registers are text, a device wants an even number of them from here on. */
static bool is_read_in_pairs(const struct map_value *value)
{
    return value->row->source == SOURCE_NATIVE && value->address >= FIRST_READ_IN_PAIRS;
}

static uint32_t start_of_value(uint32_t address)
{
    struct map_value value;
    if (!map_value_at(address, &value))
        return address;
    return is_read_in_pairs(&value) ? address & ~1U : value.address;
}

static uint32_t end_of_value(uint32_t address)
{
    struct map_value value;
    if (!map_value_at(address, &value))
        return address + 1;
    return is_read_in_pairs(&value) ? (address | 1) + 1 : value.address + map_width(value.row);
}

struct native_frame native_frame_around(uint32_t address)
{
    uint32_t first = start_of_value(address);
    return (struct native_frame){(uint16_t)first, (uint16_t)(end_of_value(address) - first)};
}

static bool fits_one_frame(const struct native_plan *plan, const struct map_options *options,
                           uint32_t first, uint32_t end)
{
    for (uint32_t address = first; address < end; address++)
        if (!is_native(plan->family, address))
            return false;
    /* That it has F3 at all is a guess, so memory must be able to stand in. */
    if (plan->family->features & KELLER_BY_KINSHIP)
        return false;
    bool whole_values = first == plan->first && end == plan->end;
    if (plan->family->features & KELLER_EARLY_F3)
        return whole_values && end_of_value(first) == end;
    /* Half a value can be neither reordered nor checked. */
    bool as_the_device_has_it = options->word_order == ORDER_ABCD && isnan(options->invalid_value);
    return end - first <= plan->family->native_limit && (whole_values || as_the_device_has_it);
}

bool native_plan_start(struct native_plan *plan, const struct keller_family *family,
                       const struct map_options *options, uint16_t first, uint16_t count)
{
    const uint32_t end = (uint32_t)first + count;
    *plan = (struct native_plan){
        .family = family, .first = start_of_value(first), .end = end_of_value(end - 1)};
    if (fits_one_frame(plan, options, first, end))
        *plan =
            (struct native_plan){.family = family, .verbatim = true, .first = first, .end = end};
    plan->next = plan->first;
    struct native_frame frame;
    return native_plan_peek(plan, &frame);
}

bool native_plan_start_unremembered(struct native_plan *plan, const struct keller_family *family,
                                    uint16_t first, uint16_t count)
{
    *plan = (struct native_plan){.family = family,
                                 .is_sparing = true,
                                 .first = start_of_value(first),
                                 .next = start_of_value(first),
                                 .end = end_of_value((uint32_t)first + count - 1)};
    struct native_frame frame;
    return native_plan_peek(plan, &frame);
}

/* A device refuses a frame that starts in a gap, and pads one that runs into it. */
static bool is_in_gap(uint32_t address)
{
    struct map_value value;
    return !map_value_at(address, &value);
}

bool native_plan_peek(const struct native_plan *plan, struct native_frame *frame)
{
    const struct keller_family *family = plan->family;
    uint32_t first = plan->next;
    uint32_t end = plan->end;
    if (!plan->verbatim) {
        while (first < plan->end && !is_worth_asking(plan, first))
            first++;
        end = first < plan->end ? end_of_value(first) : first;
        while (end < plan->end && !(family->features & KELLER_EARLY_F3) &&
               is_worth_asking(plan, end) && is_in_gap(end) == is_in_gap(first) &&
               end_of_value(end) - first <= family->native_limit)
            end = end_of_value(end);
    }
    *frame = (struct native_frame){(uint16_t)first, (uint16_t)(end - first)};
    return first < end;
}

void native_plan_done(struct native_plan *plan, struct native_frame frame)
{
    plan->next = (uint32_t)frame.first + frame.count;
}

bool native_plan_has_channels(const struct native_plan *plan)
{
    return plan->first < MEASUREMENTS_END;
}
