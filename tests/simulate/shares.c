/*
 * No device takes more than its share of the wire. That shows only where the wire is always wanted,
 * so it is judged on sites that have a witness. Behind a slow link, merely finding a device takes
 * more.
 */
#include "tests/simulate/world.h"

#define WINDOW (120 * KELLER_SECOND)
#define LARGEST_WASTE 0.16
#define LONGEST_UNREAD (20 * KELLER_SECOND)
#define RECOVERY (60 * KELLER_SECOND)

static struct station *station_at(struct world *world, uint8_t address, struct snapshot *copy)
{
    for (struct station *each = NULL; (each = bus_next_station(world->bus, each));) {
        if (!station_is_present(each))
            continue;
        const struct snapshot *snapshot = &station_hold(each)->snapshot;
        bool is_it = snapshot->address == address;
        copy->state = snapshot->state;
        copy->samples[KELLER_P1] = snapshot->samples[KELLER_P1];
        station_release(each);
        if (is_it)
            return each;
    }
    return NULL;
}

static bool is_judged(const struct world *world)
{
    return world->places[0].is_witness && world->link_delay == 0 &&
           world->now > keller_max(world->bus_trouble_ends_at, world->started_at) + RECOVERY;
}

static void judge_window(struct world *world)
{
    struct share *share = &world->share;
    for (unsigned address = 0; address < KELLER_COUNT(share->wasted); address++) {
        double waste =
            (double)share->wasted[address] / (double)(world->now - share->window_began_at);
        if (waste > world->totals->largest_waste)
            world->totals->largest_waste = waste;
        if (waste > LARGEST_WASTE)
            fail(world, "the device at %u has wasted %.1f%% of the wire", address, 100 * waste);
    }
}

/* Its replies can collide with late ones, so it may have troubles of its own after all. */
static void judge_witness(struct world *world)
{
    struct snapshot witness;
    if (world->wire.collides || !station_at(world, world->places[0].address, &witness) ||
        witness.samples[KELLER_P1].read_at == 0)
        return;
    int64_t unread = world->now - witness.samples[KELLER_P1].read_at;
    world->totals->longest_unread = keller_max(world->totals->longest_unread, unread);
    if (unread > LONGEST_UNREAD)
        fail(world, "the witness has not been read for %lld ms", (long long)(unread / KELLER_MS));
}

void shares_end_exchange(struct world *world)
{
    struct share *share = &world->share;
    if (share->address != 0 && (!share->is_answered || share->is_for_lost_device))
        share->wasted[share->address] += world->now - share->began_at;
    share->address = 0;
    if (is_judged(world) && world->now - share->window_began_at < WINDOW)
        return;
    if (is_judged(world))
        judge_window(world);
    memset(share->wasted, 0, sizeof share->wasted);
    share->window_began_at = world->now;
}

void shares_begin_exchange(struct world *world, uint8_t address)
{
    struct share *share = &world->share;
    struct snapshot device;
    shares_end_exchange(world);
    if (!is_judged(world))
        return;
    judge_witness(world);
    share->address = address;
    share->began_at = world->now;
    share->is_answered = false;
    share->is_for_lost_device = station_at(world, address, &device) && snapshot_is_lost(&device);
}
