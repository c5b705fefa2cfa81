/*
 * Fetching coefficients and configuration. A sweep asks for each documented one that is missing,
 * and last for the active channels; sweeps go on, ever more seldom, until nothing is missing.
 */
#include "gateway/bus/core.h"

/* After some 15 s of refusals, the device is right and its document wrong. */
enum {
    ROUNDS_TO_BELIEVE_REFUSAL = 4
};

static void note_refusal(struct station *station, struct item item, enum keller_status status)
{
    const struct keller_family *family = station->device.family;
    uint8_t *state = &station->view.snapshot.items[item_slot(item)].state;
    bool is_documented = item_is_documented(family, item);
    bool is_certain = is_documented && !(family->doubtful_features & item_feature(item));
    if (!keller_is_refusal(status) ||
        (is_certain && station->sweep.rounds < ROUNDS_TO_BELIEVE_REFUSAL))
        *state = ITEM_DECLINED;
    else
        *state = *state == ITEM_REFUSED && !is_documented ? ITEM_ABSENT : ITEM_REFUSED;
    if (station->sweep.due == KELLER_NEVER)
        station_sweep_at(station, bus_now(station->bus) + KELLER_SECOND);
}

enum keller_status station_fetch(struct station *station, struct item item)
{
    /* The link stores what is read. */
    struct keller_device device = station->device;
    uint8_t bytes[KELLER_INDEX_SIZE];
    float coefficient;
    enum keller_status status;
    if (item.kind == ITEM_COEFFICIENT)
        status = keller_read_coefficient(&device, item.number, &coefficient);
    else if (item.kind == ITEM_CONFIG_BYTE)
        status = keller_read_config_byte(&device, item.number, bytes);
    else
        status = keller_read_config_index(&device, item.number, bytes);

    switch (keller_outcome_of(status)) {
    case KELLER_LACKING:
    case KELLER_DECLINED:
        note_refusal(station, item, status);
        station->view.snapshot.features &= device.features | ~device.family->doubtful_features;
        break;
    case KELLER_DONE:
    case KELLER_LOST:
    case KELLER_IN_DOUBT:
    case KELLER_UNTRIED:
        break;
    }
    return status;
}

void station_sweep_at(struct station *station, int64_t when)
{
    station->sweep = (struct sweep){.due = station->device.family ? when : KELLER_NEVER};
}

/* ITEM_COUNT if nothing is missing from there on. */
static size_t next_missing(const struct station *station, size_t slot)
{
    for (; slot < ITEM_COUNT; slot++) {
        enum item_state state = station->view.snapshot.items[slot].state;
        if (state == ITEM_REFUSED || state == ITEM_DECLINED ||
            (state == ITEM_NOT_FETCHED &&
             item_is_documented(station->device.family, item_in_slot(slot))))
            break;
    }
    return slot;
}

static void end_round(struct station *station)
{
    struct sweep *sweep = &station->sweep;
    enum keller_status status = station_read_configuration(station);
    if (status == KELLER_BUSY)
        return;
    /* Channels that are found by trying each may have been refused for a while. */
    bool is_complete = status == KELLER_OK && next_missing(station, 0) == ITEM_COUNT &&
                       !(station->device.features & KELLER_UNDOCUMENTED);
    sweep->slot = 0;
    sweep->due = is_complete ? KELLER_NEVER
                             : bus_now(station->bus) + back_off(KELLER_SECOND, sweep->rounds++);
}

void station_sweep(struct station *station)
{
    struct sweep *sweep = &station->sweep;
    /* Not worth a logger's battery: its next poll will wake it. */
    if (station_warm_at(station) == KELLER_NEVER) {
        sweep->due = bus_now(station->bus) + KELLER_SECOND;
        return;
    }
    sweep->slot = next_missing(station, sweep->slot);
    if (sweep->slot == ITEM_COUNT) {
        end_round(station);
        return;
    }
    struct item item = item_in_slot(sweep->slot++);
    sweep->losses = keller_is_lost(station_fetch(station, item)) ? sweep->losses + 1 : 0;
    if (sweep->losses > 1)
        sweep->due = bus_now(station->bus) + back_off(KELLER_SECOND, sweep->losses - 2);
    /* One item is enough to ask whether the function is there. */
    while (!(station->view.snapshot.features & item_feature(item)) && sweep->slot < ITEM_COUNT &&
           item_in_slot(sweep->slot).kind == item.kind)
        sweep->slot++;
}
