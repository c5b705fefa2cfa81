/* Whatever is served as good is that device's, that item's, and no older than it is said to be. */
#include "tests/simulate/world.h"

#include <math.h>

/* A reply to a change may be this late, and the old value be served until it has come. */
#define LONGEST_CHANGE (40 * KELLER_SECOND)

enum {
    BY_F73,
    BY_F3,
    NO_BYTE = 0xFFFF,
    QUALITY_OFFSET = 0x20,
    AGE_OFFSET = 0x30,
    SERIAL_OFFSET = 0x54,
};

/* A device that has no serial number, or will not tell it, goes by its address. */
struct truth *truth_of(struct world *world, uint32_t serial, uint8_t address)
{
    const struct place *place = serial == 0 ? place_at(world, address) : NULL;
    if (place)
        serial = place->device ? place->device->serial : place->serial;
    for (size_t i = 0; i < MAX_TRUTHS && serial != 0; i++)
        if (world->truths[i].serial == serial)
            return &world->truths[i];
    return NULL;
}

uint32_t served_serial(struct station *station)
{
    uint32_t serial = station_hold(station)->snapshot.serial;
    station_release(station);
    return serial;
}

void truth_follow(struct world *world, const struct sim_device *device, int64_t known_by)
{
    struct truth *truth = truth_of(world, device->serial, 0);
    for (unsigned cell = 0; cell < CELLS; cell++) {
        uint32_t bits = cell < FIRST_BYTE_CELL ? keller_bits_of(device->coefficients[cell])
                                               : device->config[cell - FIRST_BYTE_CELL];
        if (bits != truth->cells[cell] && known_by != 0)
            truth->changes[truth->change_count++ % KEPT_CHANGES] =
                (struct told_change){cell, truth->cells[cell], known_by};
        truth->cells[cell] = bits;
    }
}

void truth_make_known(struct truth *truth, unsigned cell, int64_t now)
{
    for (struct told_change *each = truth->changes; each < truth->changes + KEPT_CHANGES; each++)
        if (each->cell == cell)
            each->known_by = keller_min(each->known_by, now);
}

static void keep_reading(struct truth *truth, const struct sim_device *device, int way,
                         unsigned channel, const uint8_t *bytes, int64_t at)
{
    size_t *count = &truth->reading_count[way][channel];
    truth->readings[way][channel][(*count)++ % KEPT_READINGS] = (struct told_reading){
        keller_get32(bytes), sim_measured_at(device, at),
        keller_has_channel(sim_active_channels(device), channel) &&
            !(channel == KELLER_P1 && keller_has_channel(device->forced_stat, channel))};
}

void truth_on_request(void *context, const struct sim_device *device,
                      const struct sim_answered *answered)
{
    struct world *world = context;
    struct truth *truth = truth_of(world, device->serial, 0);
    const uint8_t *request = answered->request;
    bool is_foreign = sim_has(device, SIM_FOREIGN);
    truth->address = request[0];
    if (request[1] == KELLER_F69_READ_SERIAL)
        truth->serial_asked_at = answered->at;
    if (request[1] == KELLER_F73_READ_CHANNEL && answered->is_exception &&
        answered->exception != 32)
        truth->refused_channels |= (uint16_t)(1U << request[2]);
    if (is_foreign || request[1] == KELLER_F30_READ_COEFFICIENT) {
        struct told_reply *told = &truth->replies[truth->reply_count++ % KEPT_REPLIES];
        *told = (struct told_reply){.at = answered->at,
                                    .is_exception = answered->is_exception,
                                    .length = answered->reply_length};
        memcpy(told->request, request, is_foreign && request[1] != 7 ? 6 : 3);
        memcpy(told->data, answered->reply, (size_t)keller_min((int64_t)told->length, TOLD_BYTES));
    }
    if (answered->is_exception)
        return;
    const struct keller_function_info *info = keller_function_info(request[1]);
    if (is_foreign ? request[1] == WRITE_REGISTER || request[1] == WRITE_REGISTERS ||
                         request[1] == COIL_WRITTEN
                   : info && info->changes_device) {
        intents_on_change(world, device, answered);
        truth_follow(world, device, answered->at + LONGEST_CHANGE);
    } else if (!is_foreign && request[1] == KELLER_F73_READ_CHANNEL) {
        keep_reading(truth, device, BY_F73, request[2], answered->reply, answered->at);
    } else if (!is_foreign && request[1] == KELLER_F3_READ_REGISTERS) {
        unsigned first = keller_get16(request + 2);
        for (size_t i = 0; i + 1 < keller_get16(request + 4) && first + i < 12; i += 2)
            keep_reading(truth, device, BY_F3, (first + (unsigned)i) / 2,
                         answered->reply + 1 + 2 * i, answered->at);
    }
}

/* Nothing shows a twin before the gateway has heard both, and Modbus needs no F48 to wake it. */
static bool may_be_twin(const struct client *client)
{
    const struct place *place = place_at(client->world, client->address);
    return place && client->asked_at <= place->twin_left_at;
}

bool may_hide_twin(struct world *world, uint8_t address)
{
    const struct place *place = place_at(world, address);
    return place && world->now <= place->twin_left_at + 40 * KELLER_SECOND &&
           place->twin_left_at != 0 && (world->wire.collides || place->is_foreign);
}

static bool has_told(const struct truth *truth, const struct client *client, uint8_t function,
                     const uint8_t *request, const struct keller_reply *reply, bool is_exception)
{
    for (size_t i = 0; i < KEPT_REPLIES && i < truth->reply_count; i++) {
        const struct told_reply *told =
            &truth->replies[(truth->reply_count - 1 - i) % KEPT_REPLIES];
        if (told->at >= client->asked_at && told->request[1] == function &&
            (client->serial != 0 ? truth->serial == client->serial
                                 : told->request[0] == client->address) &&
            memcmp(told->request + 2, request, client->serial != 0 ? 1 : 4) == 0 &&
            told->is_exception == is_exception && told->length == reply->length &&
            memcmp(told->data, reply->data, told->length) == 0)
            return true;
    }
    return false;
}

/* Another maker's device has no serial number to tell it from a stranger by. */
void check_reply(struct client *client, uint8_t function, const uint8_t *request,
                 const struct keller_reply *reply, bool is_exception)
{
    struct world *world = client->world;
    world->totals->checked++;
    for (size_t i = 0; i < MAX_TRUTHS; i++)
        if (has_told(&world->truths[i], client, function, request, reply, is_exception))
            return;
    if (!may_hide_twin(world, client->address))
        fail(world, "%s got a reply to F%u %02X %02X that the device at %u has not given it",
             client->name, function, request[0], request[1], client->address);
}

static const struct told_reading *find_reading(const struct truth *truth, int way, unsigned channel,
                                               uint32_t bits)
{
    size_t count = truth ? truth->reading_count[way][channel] : 0;
    for (size_t i = 0; i < count && i < KEPT_READINGS; i++) {
        const struct told_reading *told =
            &truth->readings[way][channel][(count - 1 - i) % KEPT_READINGS];
        if (told->bits == bits)
            return told;
    }
    return NULL;
}

/* Under no serial number, the device that has just been swapped out may still be served. */
static struct truth *source_of(const struct client *client, struct truth *truth, unsigned channel,
                               uint32_t bits)
{
    struct truth *truths = client->world->truths;
    for (size_t i = 0; served_serial(client->station) == 0 && i < MAX_TRUTHS; i++)
        if (truths[i].address == client->address && find_reading(&truths[i], BY_F73, channel, bits))
            return &truths[i];
    return truth;
}

static const struct told_reading *check_value(struct client *client, struct truth *truth,
                                              unsigned channel, uint32_t bits)
{
    struct world *world = client->world;
    truth = source_of(client, truth, channel, bits);
    const struct told_reading *told = find_reading(truth, BY_F73, channel, bits);
    world->totals->checked++;
    if (!told || !told->is_valid)
        fail(world, "%s got %g as good for %s at %u, which %s", client->name,
             (double)keller_float_of(bits), keller_channel_name(channel), client->address,
             told ? "is inactive or has failed" : "that device has not said of that channel");
    /* The unit that a device has moved away from may still hold its last value. */
    if (truth->address != client->address)
        return told;
    if (told->measured_at < truth->served_from[channel])
        fail(world, "%s at %u goes back in time", keller_channel_name(channel), client->address);
    truth->served_from[channel] = told->measured_at;
    return told;
}

static bool holds_values(const struct client *client)
{
    return station_config(client->station)->map.on_fault == ON_FAULT_HOLD;
}

/* A held value may be older than all readings that are kept, if their replies were lost. */
static bool is_forgotten(const struct client *client, const struct truth *truth, unsigned channel)
{
    int64_t read_at = station_hold(client->station)->snapshot.samples[channel].read_at;
    station_release(client->station);
    size_t count = truth ? truth->reading_count[BY_F73][channel] : 0;
    return holds_values(client) && count > KEPT_READINGS &&
           truth->readings[BY_F73][channel][count % KEPT_READINGS].measured_at > read_at;
}

/* "Inactive" is a statement too. P1 is active in every device, whatever is written to it. */
static void check_inactive(struct client *client, const struct truth *truth, unsigned channel)
{
    if (channel == KELLER_P1 && truth && served_serial(client->station) != 0 &&
        !keller_has_channel(truth->refused_channels, channel))
        fail(client->world, "P1 at %u is served as inactive, and the device has not said so",
             client->address);
}

static void check_value_block(struct client *client, const uint16_t *registers)
{
    struct world *world = client->world;
    const struct device_config *config = station_config(client->station);
    uint32_t serial = decode_pair(ORDER_ABCD, registers + SERIAL_OFFSET);
    struct truth *truth = truth_of(world, serial, client->address);
    for (size_t channel = 0; channel < KELLER_CHANNELS; channel++) {
        uint32_t bits = decode_pair(ORDER_ABCD, registers + 2 * channel);
        int64_t age = decode_pair(ORDER_ABCD, registers + AGE_OFFSET + 2 * channel) * KELLER_MS;
        if (registers[QUALITY_OFFSET + channel] != KELLER_GOOD) {
            if (registers[QUALITY_OFFSET + channel] == KELLER_INACTIVE)
                check_inactive(client, truth, (unsigned)channel);
            if (!isfinite(keller_float_of(bits)))
                continue;
            if (!holds_values(client) || registers[QUALITY_OFFSET + channel] != KELLER_STALE)
                fail(world, "a value at %u is not good, and yet a number", client->address);
            if (!is_forgotten(client, truth, (unsigned)channel))
                check_value(client, truth, (unsigned)channel, bits);
            continue;
        }
        int64_t true_age =
            world->now - check_value(client, truth, (unsigned)channel, bits)->measured_at;
        if (true_age > age + 2 * KELLER_MS ||
            (config->max_age_ms != UNSET && age > config->max_age_ms * KELLER_MS))
            fail(world, "channel %zu at %u is %lld ms old; it is served as good, and %lld ms old",
                 channel, client->address, (long long)(true_age / KELLER_MS),
                 (long long)(age / KELLER_MS));
        if (config->serial != UNSET && config->serial != serial)
            fail(world, "serial number %u is served where another is configured", serial);
    }
}

static void check_channel(struct client *client, struct truth *truth, unsigned channel,
                          uint32_t bits)
{
    if (!isfinite(keller_float_of(bits)))
        return;
    const struct told_reading *told = find_reading(truth, BY_F3, channel, bits);
    bool passes_through = client->request.function == READ_HOLDING_REGISTERS;
    if (passes_through && told && told->is_valid && told->measured_at >= client->asked_at)
        client->world->totals->checked++;
    else if ((!passes_through || !may_be_twin(client)) && !is_forgotten(client, truth, channel))
        check_value(client, truth, channel, bits);
}

static bool has_cell(const struct truth *truth, unsigned cell)
{
    const struct keller_family *family = keller_family_of(&truth->model->identity);
    return cell < FIRST_BYTE_CELL
               ? keller_in_ranges(family->coefficients, cell)
               : keller_in_ranges(family->config_bytes, cell - FIRST_BYTE_CELL) &&
                     (truth->model->traits & SIM_F100) && !(family->features & KELLER_UNDOCUMENTED);
}

static void check_cell(struct client *client, struct truth *truth, unsigned cell, uint32_t bits)
{
    client->world->totals->checked++;
    if (bits == truth->cells[cell]) {
        bool is_ambiguous = false;
        for (size_t i = 0; i < KEPT_CHANGES; i++)
            is_ambiguous |= truth->changes[i].cell == cell && truth->changes[i].before == bits;
        /* F3 is ahead of memory by design, and F32 and F100 are cached apart. */
        if (!is_ambiguous && client->request.function == READ_INPUT_REGISTERS &&
            cell < FIRST_BYTE_CELL)
            truth_make_known(truth, cell, client->world->now);
        return;
    }
    for (const struct told_change *each = truth->changes; each < truth->changes + KEPT_CHANGES;
         each++)
        if (each->cell == cell && each->before == bits && client->asked_at <= each->known_by)
            return;
    if (client->request.function == READ_INPUT_REGISTERS || !may_be_twin(client))
        fail(client->world, "%s got 0x%X for %s %u at %u, where serial number %u holds 0x%X",
             client->name, bits, cell < FIRST_BYTE_CELL ? "coefficient" : "byte",
             cell % FIRST_BYTE_CELL, client->address, truth->serial, truth->cells[cell]);
}

/* "It has none" is a statement too, which only a long refusal excuses. */
static void check_absence(struct client *client, const struct truth *truth, unsigned cell)
{
    bool is_certain = !(keller_family_of(&truth->model->identity)->features &
                        (KELLER_UNDOCUMENTED | KELLER_BY_KINSHIP));
    if (has_cell(truth, cell) && is_certain && !truth->has_refused_for_long &&
        (cell >= FIRST_BYTE_CELL || isfinite(keller_float_of(truth->cells[cell]))))
        check_cell(client, truth_of(client->world, truth->serial, 0), cell, UINT32_MAX);
}

static void check_register(struct client *client, struct truth *truth,
                           const struct map_value *value, uint32_t bits)
{
    unsigned number = value->number;
    enum source source = value->row->source;
    if (source == SOURCE_CONFIG_PARAMETER) {
        int byte = keller_byte_at_place((struct keller_index_place){
            (uint8_t)(number / KELLER_INDEX_SIZE), (uint8_t)(number % KELLER_INDEX_SIZE)});
        if (byte < 0)
            return;
        number = (unsigned)byte;
    }
    /* An X2P has other things where the last coefficients would be. */
    if (source == SOURCE_LOW_COEFFICIENT &&
        number + keller_family_of(&truth->model->identity)->hidden_coefficients >=
            value->row->count)
        return;
    bool is_byte = source == SOURCE_CONFIG_BYTE || source == SOURCE_CONFIG_PARAMETER;
    unsigned cell = is_byte || source == SOURCE_SETTING ? FIRST_BYTE_CELL + number : number;
    if (source == SOURCE_CHANNEL)
        check_channel(client, truth, number, bits);
    else if (source == SOURCE_IDENTITY || source == SOURCE_LOGGER ||
             (source == SOURCE_SETTING && !has_cell(truth, cell)))
        return;
    else if (is_byte ? bits != NO_BYTE
                     : source == SOURCE_SETTING || isfinite(keller_float_of(bits)))
        check_cell(client, truth, cell, bits);
    else if (source != SOURCE_LOW_COEFFICIENT &&
             (source != SOURCE_CONFIG_BYTE || (truth->model->traits & SIM_F32)))
        check_absence(client, truth, cell);
}

void check_read(struct client *client, const struct answer *answer)
{
    const struct request *request = &client->request;
    bool is_exception = answer->kind == ANSWER_EXCEPTION;
    if (station_config(client->station)->protocol == PROTOCOL_MODBUS) {
        struct keller_reply reply = {.length = 1, .data = {answer->exception}};
        if (is_exception && (answer->exception == MAP_BUSY || answer->exception == MAP_NO_PATH ||
                             answer->exception == MAP_NO_RESPONSE))
            return;
        if (!is_exception)
            memcpy(reply.data, answer->data, reply.length = answer->length);
        check_reply(client, request->function, request_data(request), &reply, is_exception);
        return;
    }
    if (is_exception || may_hide_twin(client->world, client->address))
        return;
    if (request->first == 0x1000) {
        check_value_block(client, answer->registers);
        return;
    }
    struct truth *truth = truth_of(client->world, served_serial(client->station), 0);
    struct map_value value;
    for (bool more = truth && map_value_from(request->first, &value);
         more && value.address < (uint32_t)request->first + request->count;
         more = map_next_value(&value)) {
        const uint16_t *words = answer->registers + (value.address - request->first);
        check_register(client, truth, &value,
                       map_width(value.row) == 2 ? decode_pair(ORDER_ABCD, words) : words[0]);
    }
}
