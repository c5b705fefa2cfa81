/* Modbus RTU: F3 as KELLER's firmware has it. */
#include "keller/sim/answer.h"

#include "keller/bytes.h"
#include "keller/channel.h"

#include <math.h>

bool sim_takes_as_modbus(const struct sim_device *device, uint8_t function)
{
    return sim_has(device, SIM_FOREIGN) ||
           (function == KELLER_F3_READ_REGISTERS && device->model->f3_limit > 0);
}

static uint16_t half(uint32_t value, unsigned address)
{
    return (uint16_t)(address % 2 == 0 ? value >> 16 : value);
}

static uint16_t small_integer(float value)
{
    if (!(value <= 327))
        return 0x7FFF;
    return value < -327 ? 0x8000 : (uint16_t)lroundf(value * 100);
}

static uint16_t config_register(const struct sim_call *call, unsigned offset)
{
    static const uint8_t bytes[] = {
        10, 11, 0, 0,  0,           1,           2,  3,  4,  14,
        7,  9,  0, 13, [0x11] = 28, [0x13] = 31, 32, 25, 26, [0x23] = 15};
    const struct sim_device *device = call->device;
    const struct keller_identity *identity = sim_identity(device);
    switch (offset) {
    case 2:
    case 3:
        return half(device->serial, offset);
    case 12:
        return sim_stat(device, call->now);
    case 14:
        return (uint16_t)(identity->device_class << 8 | identity->group);
    case 15:
        return (uint16_t)(identity->year << 8 | identity->week);
    default:
        return sim_has_byte(device, bytes[offset]) ? device->config[bytes[offset]] : 0;
    }
}

static uint16_t text_register(const char *text, size_t index)
{
    size_t length = strlen(text);
    return (uint16_t)((2 * index < length ? text[2 * index] << 8 : 0) |
                      (2 * index + 1 < length ? text[2 * index + 1] : 0));
}

static uint16_t product_register(const struct sim_device *device, unsigned address)
{
    static const char *const texts[] = {"1234567", "PAA-33X ", "simulated"};
    uint32_t date = keller_bits_of(device->coefficients[99]);
    if (address == 0x4000)
        return (uint16_t)date;
    if (address == 0x4001)
        return (uint16_t)((date >> 8 & 0xFF00) | date >> 24);
    return text_register(texts[(address - 0x4010) / 32], (address - 0x4010) % 32);
}

/* From 0x03C0 on, where an X2P differs. */
static float float_of_x2p(const struct sim_device *device, unsigned address)
{
    if (address < 0x03C2)
        return device->coefficients[99];
    if (address < 0x0400)
        return address < 0x03D0 ? 0 : address < 0x03F0 ? 0.05F : 400;
    if (address < 0x3200)
        return device->coefficients[140 + (address - 0x3000) / 2];
    if (address < 0x4000)
        return device->coefficients[100 + (address - 0x3200) / 2];
    return 1600.0F / (float)(1U << (address - 0x4070) / 2);
}

static float stored_float(const struct sim_device *device, unsigned address)
{
    if (address >= 0x03C0 && keller_in_ranges(device->model->f3_registers, 0x4000))
        return float_of_x2p(device, address);
    if (address < 0x03E0)
        return device->coefficients[(address - 0x0300) / 2];
    if (address < 0x0400 && sim_has(device, SIM_CONDUCTIVITY))
        return device->coefficients[121 + (address - 0x03E0) / 2];
    return 0;
}

static uint16_t keller_register(const struct sim_call *call, unsigned address)
{
    static const uint8_t paired[] = {1, 4, 2, 5, 1, 3, 10, 11};
    const struct sim_device *device = call->device;
    if (!keller_in_ranges(device->model->f3_registers, address))
        return 0;
    if (address < 0x0010)
        return half(keller_bits_of(sim_report(device, address / 2, call->now)), address);
    if (address < 0x0020)
        return small_integer(sim_report(device, address - 0x10, call->now));
    if (address < 0x0100)
        return half((uint32_t)sim_report_integer(device, (address - 0x20) / 2, call->now), address);
    if (address < 0x0200)
        return half(keller_bits_of(sim_report(device, paired[address % 16 / 2], call->now)),
                    address);
    if (address < 0x0250)
        return config_register(call, address - 0x0200);
    if (address < 0x0300)
        return text_register("SIM-0001", address - 0x0250);
    if (address >= 0x4000 && address < 0x4070)
        return product_register(device, address);
    return half(keller_bits_of(stored_float(device, address)), address);
}

/* Before 10.40: one value a frame, and exceptions in place of NaN and Inf. */
static uint8_t check_early_request(const struct sim_call *call, unsigned first, unsigned count)
{
    bool is_float = first < 0x0010;
    unsigned channel = is_float ? first / 2 : first - 0x0010;
    if (count != (is_float ? 2 : 1))
        return 3;
    if (!keller_has_channel(sim_active_channels(call->device), channel))
        return 2;
    unsigned overflows = sim_stat(call->device, call->now) & ~(unsigned)call->device->forced_stat;
    return keller_has_channel(overflows, channel) ? 3 : 0;
}

static uint8_t check_keller_request(const struct sim_call *call, unsigned first, unsigned count)
{
    const struct sim_model *model = call->device->model;
    bool in_words = (first >= 0x0010 && first < 0x0020) || (first >= 0x0200 && first < 0x0300);
    if (count == 0 || count > model->f3_limit)
        return 3;
    if (!keller_in_ranges(model->f3_registers, first) || (!in_words && first % 2 != 0))
        return 2;
    if (first >= 0x0300 && count % 2 != 0)
        return 3;
    return sim_has(call->device, SIM_MARKS) ? 0 : check_early_request(call, first, count);
}

static uint8_t read_registers(struct sim_call *call, unsigned first, unsigned count)
{
    uint8_t exception = call->length != 4 ? 3 : check_keller_request(call, first, count);
    if (exception != 0)
        return exception;
    call->reply[0] = (uint8_t)(2 * count);
    for (size_t i = 0; i < count; i++)
        keller_put16(call->reply + 1 + 2 * i, keller_register(call, first + (unsigned)i));
    call->reply_length = 1 + 2U * count;
    return 0;
}

uint8_t sim_answer_modbus(struct sim_call *call)
{
    unsigned first = call->length >= 4 ? keller_get16(call->data) : 0;
    unsigned count = call->length >= 4 ? keller_get16(call->data + 2) : 0;
    return sim_has(call->device, SIM_FOREIGN) ? sim_answer_foreign(call, first, count)
                                              : read_registers(call, first, count);
}
