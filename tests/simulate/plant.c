/* The site: its devices, and the configuration that describes them. */
#include "tests/simulate/world.h"

#include "keller/sim/recorder.h"

#include <stdlib.h>
#include <string.h>

/* Another value for each device, channel and microsecond, so that any value tells its origin. */
static double sense(const struct sim_device *device, unsigned channel, double seconds)
{
    uint64_t bits = ((uint64_t)(seconds * 1e6) * 16 + channel) * 0x9E3779B97F4A7C15U;
    bits = (bits ^ bits >> 29 ^ device->serial) * 0xBF58476D1CE4E5B9U;
    return 1 + (double)(bits >> 40) / (1 << 24);
}

static const struct sim_model *draw_model(struct world *world, const struct place *place)
{
    size_t count = 0;
    while (sim_model_at(count))
        count++;
    for (;;) {
        const struct sim_model *model = sim_model_at(draw(world, (uint32_t)count));
        if (((model->traits & SIM_FOREIGN) != 0) == place->is_foreign &&
            !(place->is_witness && (model->traits & SIM_SLEEPS)))
            return model;
    }
}

static void fill_memory(struct world *world, struct sim_device *device)
{
    for (unsigned number = 100; number <= 111; number++)
        device->coefficients[number] = (float)(device->serial * 1000 + number);
    device->coefficients[81] = (float)device->serial;
    for (unsigned number = 0; number < SIM_FOREIGN_REGISTERS; number++)
        device->foreign_registers[number] = (uint16_t)draw(world, UINT16_MAX);
    /* Its F32 reply then equals its request. */
    device->config[KELLER_FILTER] = one_in(world, 3) ? KELLER_FILTER : (uint8_t)draw(world, 0x7F);
    /* A Leo3 has no configuration, and always measures T. */
    if (sim_has(device, SIM_MUTE_F66))
        device->config[KELLER_CFG_T] |= 1U << KELLER_T;
    if (sim_has(device, SIM_F101) && one_in(world, 2)) {
        device->config[KELLER_CFG_P] = 0x06;
        device->config[KELLER_CFG_CH0] = !sim_has(device, SIM_CONDUCTIVITY) && one_in(world, 2);
    }
}

struct sim_device *plant_make_device(struct world *world, const struct place *place)
{
    const struct sim_model *model = draw_model(world, place);
    struct sim_device *device =
        sim_device_new_with_past(model, place->address, world->wire.format.baud, world->now,
                                 (struct sim_past){800000000, 0});
    if (!device)
        fail(world, "out of memory");
    device->serial = (uint32_t)++world->truth_count;
    device->sense = sense;
    device->queues_requests = one_in(world, 2);
    device->rounds_floats = one_in(world, 3);
    uint32_t limit = keller_family_of(&model->identity)->reply_within_ms;
    if (!place->is_witness && one_in(world, 3))
        device->t1_ms = (double)draw_ms(world, 4, one_in(world, 2) ? 30 : limit) / KELLER_MS;
    fill_memory(world, device);

    /* The oldest record that no device has any more makes way. */
    struct truth *truth = NULL;
    for (struct truth *each = world->truths; each < world->truths + MAX_TRUTHS; each++) {
        bool is_in_use = false;
        for (size_t i = 0; i < world->place_count; i++)
            is_in_use |= each->serial == world->places[i].serial;
        if (!is_in_use && (!truth || each->serial < truth->serial))
            truth = each;
    }
    memset(truth, 0, sizeof *truth);
    truth->serial = device->serial;
    truth->model = model;
    truth_follow(world, device, 0);
    note(world, "serial number %u is a %s, which answers in %.1f ms and %s", device->serial,
         model->name, device->t1_ms, device->queues_requests ? "queues" : "drops");
    return device;
}

void plant_connect(struct world *world, struct sim_device *device)
{
    world->wire.devices[world->wire.device_count++] = device;
}

void plant_disconnect(struct world *world, struct sim_device *device)
{
    struct sim_bus *wire = &world->wire;
    sim_bus_withdraw_replies(wire, device, world->now);
    size_t kept = 0;
    for (size_t i = 0; i < wire->device_count; i++)
        if (wire->devices[i] != device)
            wire->devices[kept++] = wire->devices[i];
    wire->device_count = kept;
}

struct place *place_at(struct world *world, uint8_t address)
{
    for (size_t i = 0; i < world->place_count; i++)
        if (world->places[i].address == address)
            return &world->places[i];
    return NULL;
}

static void draw_settings(struct world *world, struct place *place)
{
    static const int periods[] = {0, 20, 200, 1000, 1000, 3000, 12000, 60000};
    place->poll_ms = place->is_witness ? 0 : periods[draw(world, KELLER_COUNT(periods))];
    place->max_age_ms = !place->is_witness && one_in(world, 6) ? 30000 + 2 * place->poll_ms : 0;
    place->checks_serial = !place->is_foreign && one_in(world, 2);
    place->permits_writes = !one_in(world, 5);
    place->gives_nan = one_in(world, 4);
    place->caches_f3 = one_in(world, 6);
}

void plant_draw(struct world *world)
{
    world->wire = (struct sim_bus){.format.baud = one_in(world, 2) ? 9600 : 115200,
                                   .paced = true,
                                   .on_request = truth_on_request,
                                   .context = world};
    world->wire.echoes = one_in(world, 2);
    world->wire.collides = one_in(world, 2);
    world->wire.random = draw(world, UINT32_MAX);
    world->discovers = one_in(world, 3);
    world->retries = 2;
    world->request_timeout = one_in(world, 2) ? 2 * KELLER_SECOND : draw_ms(world, 300, 5000);
    note(world, "%u baud, %s echo, %s collisions", world->wire.format.baud,
         world->wire.echoes ? "with" : "without", world->wire.collides ? "with" : "without");

    for (size_t count = 1 + draw(world, MAX_PLACES); world->place_count < count;) {
        struct place place = {.address = (uint8_t)(1 + draw(world, LAST_ADDRESS))};
        if (place_at(world, place.address))
            continue;
        place.is_witness = world->place_count == 0 && one_in(world, 2);
        place.is_foreign = !place.is_witness && one_in(world, 5);
        place.is_discovered =
            world->discovers && !place.is_witness && !place.is_foreign && one_in(world, 2);
        draw_settings(world, &place);
        place.device = plant_make_device(world, &place);
        place.serial = place.device->serial;
        plant_connect(world, place.device);
        world->places[world->place_count++] = place;
    }
}

void plant_alter(struct world *world)
{
    struct place *place = &world->places[draw(world, (uint32_t)world->place_count)];
    if (one_in(world, 2))
        world->retries = 1 + (int)draw(world, 3);
    if (one_in(world, 2))
        draw_settings(world, place);
    if (world->discovers && !place->is_witness && !place->is_foreign && one_in(world, 4))
        place->is_discovered = !place->is_discovered;
}

static void append_device(struct keller_text *text, const struct place *place, size_t number)
{
    keller_append(text, "[device d%zu]\naddress = %u\npoll_ms = %d\nwrites = %s\n", number,
                  place->address, place->poll_ms, place->permits_writes ? "on" : "off");
    keller_append(text, "protocol = %s\non_fault = %s\nf3 = %s\n",
                  place->is_foreign ? "modbus" : "keller", place->gives_nan ? "nan" : "exception",
                  place->caches_f3 ? "cache" : "passthrough");
    if (place->checks_serial)
        keller_append(text, "serial = %u\n", place->serial);
    if (place->max_age_ms > 0)
        keller_append(text, "max_age_ms = %d\n", place->max_age_ms);
}

void plant_configure(struct world *world)
{
    char file[4096];
    struct keller_text text = keller_text_in(file, sizeof file);
    keller_append(&text, "[bus b]\nport = /virtual\nbaud = %u\nretries = %d\n",
                  world->wire.format.baud, world->retries);
    if (world->discovers)
        keller_append(&text, "discover = 1-%d\n", LAST_ADDRESS);
    for (size_t i = 0; i < world->place_count; i++) {
        const struct place *place = &world->places[i];
        if (!place->is_discovered)
            append_device(&text, place, i);
        note(world, "%s d%zu: serial number %u%s at %u, poll_ms %d%s",
             place->is_discovered ? "to discover" : "configured", i, place->serial,
             place->checks_serial ? " alone" : "", place->address, place->poll_ms,
             place->is_witness ? ", the witness" : "");
    }
    struct config_problems problems;
    struct config *config = config_parse(file, text.length, &problems);
    if (!config || !bus_configure(world->bus, config, 0))
        fail(world, "the configuration is refused: %s", config ? "" : problems.items[0].text);
    config_free(config);
    world->events += world->place_count;
}
