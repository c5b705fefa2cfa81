#include "keller/sim/device.h"

#include "keller/bytes.h"
#include "keller/calendar.h"
#include "keller/clock.h"
#include "keller/sim/recorder.h"
#include "keller/sim/replay.h"

#include <stdlib.h>

#define STAYS_AWAKE (10 * KELLER_SECOND)
#define SECONDS_A_DAY 86400

static void set_factory_coefficients(struct sim_device *device)
{
    static const struct {
        uint8_t number;
        float value;
    } factory[] = {
        {52, 0},   {53, 0},  {64, 0},   {65, 1},   {66, 0},  {67, 1},       {68, 0},
        {69, 1},   {70, 0},  {71, 1},   {72, 0},   {74, 0},  {76, 0},       {80, 0},
        {81, 10},  {82, 0},  {83, 2},   {84, -10}, {85, 80}, {86, -10},     {87, 80},
        {88, -10}, {89, 80}, {90, -10}, {91, 10},  {92, 0},  {93, 10},      {94, 4},
        {95, 20},  {121, 1}, {122, 1},  {123, 1},  {124, 1}, {126, 0.022F}, {127, 1},
    };
    for (size_t i = 0; i < KELLER_COEFFICIENTS; i++)
        device->coefficients[i] = i >= 96 ? 0 : keller_float_of(UINT32_MAX);
    for (size_t i = 0; i < KELLER_COUNT(factory); i++) {
        unsigned number = factory[i].number;
        bool is_output = number == 68 || number == 69 || (number >= 92 && number <= 95);
        if (!is_output || sim_has(device, SIM_ANALOGUE_OUTPUT))
            device->coefficients[number] = factory[i].value;
    }
    if (device->model->last_coefficient > 127)
        device->coefficients[99] = keller_float_of(17U << 24 | 3 << 16 | 2021);
    if (sim_has(device, SIM_CONDUCTIVITY))
        device->coefficients[120] = keller_float_of(14U << 24 | 1 << 16 | 16 << 8 | 40);
    device->output_scaling[1] = 1;
}

static void set_factory_config(struct sim_device *device)
{
    uint8_t *config = device->config;
    config[0] = 0x02;
    config[1] = sim_has(device, SIM_CONDUCTIVITY) ? 0x98 : 0x10;
    config[3] = sim_has(device, SIM_F101) ? 10 : 0;
    config[4] = 0x03;
    config[7] = config[11] = 0x15;
    config[9] = sim_has(device, SIM_ANALOGUE_OUTPUT) ? 0x11 : 0;
    config[SIM_CONFIG_UART] = device->baud == 115200;
    config[SIM_CONFIG_ADDRESS] = device->address;
    config[14] = 0xF2;
    config[15] = 5;
    config[25] = 35;
    config[26] = 18;
    config[28] = config[32] = 1;
    config[31] = 4;
    for (unsigned number = 0; number < KELLER_CONFIG_BYTES; number++)
        if (device->model->missing_bytes >> number & 1)
            config[number] = 0;
}

static void set_factory_ctd(struct sim_device *device)
{
    device->ctd[25][0] = 2;
    memcpy(device->ctd[28], (const uint8_t[]){0, 0x40, 0xE2, 0x01}, 4); /* probe 123456 */
    memcpy(device->ctd[30], (const uint8_t[]){14, 1, 12, 5}, 4);
    for (unsigned index = 31; index < SIM_CTD_INDEXES; index++)
        keller_put_float(device->ctd[index], index == 32 ? 0 : index == 38 ? 0.0225F : 1);
}

struct sim_device *sim_device_new(const struct sim_model *model, uint8_t address, unsigned baud,
                                  int64_t now)
{
    struct sim_past past = {(uint32_t)keller_local_time(false), SECONDS_A_DAY};
    return sim_device_new_with_past(model, address, baud, now, past);
}

struct sim_device *sim_device_new_with_past(const struct sim_model *model, uint8_t address,
                                            unsigned baud, int64_t now, struct sim_past past)
{
    struct sim_device *device = malloc(sizeof *device);
    if (!device)
        return NULL;
    *device = (struct sim_device){
        .model = model,
        .address = address,
        .serial = 100000U + address,
        .baud = baud,
        .t1_ms = -1,
        .queues_requests = true,
        .awake_until = now - 1,
        .sleep = {.began_at = now},
        .zeroed_after_waking = -1,
        .faults = sim_no_faults(),
    };
    set_factory_coefficients(device);
    set_factory_config(device);
    set_factory_ctd(device);
    for (unsigned i = 0; i < SIM_FOREIGN_REGISTERS; i++)
        device->foreign_registers[i] = (uint16_t)(1000 + i);
    if (model->pages > 0 && !sim_recorder_install(device, now, past)) {
        free(device);
        return NULL;
    }
    return device;
}

void sim_device_free(struct sim_device *device)
{
    if (device) {
        free(device->recorder);
        sim_replay_free(device->replay);
    }
    free(device);
}

bool sim_has_byte(const struct sim_device *device, unsigned number)
{
    return number <= device->model->last_config_byte && number < KELLER_CONFIG_BYTES &&
           !(device->model->missing_bytes >> number & 1);
}

unsigned sim_gap_us(const struct sim_device *device, size_t speed)
{
    return sim_has_byte(device, SIM_CONFIG_GAP) ? 100U * device->config[SIM_CONFIG_GAP + speed]
                                                : device->model->gap_us[speed];
}

void sim_device_power_up(struct sim_device *device)
{
    device->initialised = false;
    if (sim_has(device, SIM_F101))
        device->baud = device->config[SIM_CONFIG_UART] & 0x0F ? 115200 : 9600;
}

void sim_device_doze(struct sim_device *device, int64_t now)
{
    if (sim_has(device, SIM_SLEEPS) && !device->sleep.is_asleep && now > device->awake_until)
        device->sleep = (struct sim_sleep){
            .is_asleep = true,
            .began_at = keller_max(device->awake_until, device->sleep.began_at),
            .fixed = device->fixed,
        };
}

bool sim_device_rouse(struct sim_device *device, int64_t now)
{
    sim_device_doze(device, now);
    bool was_asleep = device->sleep.is_asleep;
    if (was_asleep)
        device->woke_at = now;
    device->sleep.is_asleep = false;
    device->awake_until = now + STAYS_AWAKE;
    return was_asleep;
}
