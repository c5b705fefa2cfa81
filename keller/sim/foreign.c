/* Another maker's Modbus RTU device, and its quirks. */
#include "keller/sim/answer.h"

#include "keller/bytes.h"

#include <string.h>

enum {
    NO_FUNCTION = 1,
    NO_ADDRESS = 2,
    BAD_VALUE = 3,
    COIL_ON = 0xFF00,
};

static bool has_registers(const struct sim_device *device, size_t first, size_t count)
{
    const struct sim_quirks *quirks = &device->quirks;
    return first >= quirks->first_register && first + count <= SIM_FOREIGN_REGISTERS &&
           (quirks->register_count == 0 ||
            first + count <= quirks->first_register + quirks->register_count);
}

static uint8_t read_registers(struct sim_call *call, size_t first, size_t count)
{
    const struct sim_quirks *quirks = &call->device->quirks;
    size_t width = quirks->has_wide_registers ? 4 : 2;
    if (call->length != 4 || count == 0 || count * width > 250)
        return BAD_VALUE;
    if (!has_registers(call->device, first, count))
        return NO_ADDRESS;
    size_t head = quirks->counts_in_two_bytes ? 2 : 1;
    call->reply_length = head + count * width;
    memset(call->reply, 0, call->reply_length);
    call->reply[head - 1] = (uint8_t)(count * width);
    for (size_t i = 0; i < count; i++)
        keller_put16(call->reply + head + (i + 1) * width - 2,
                     call->device->foreign_registers[first + i]);
    return 0;
}

static uint8_t confirm(struct sim_call *call)
{
    memcpy(call->reply, call->data, 4);
    call->reply_length = 4;
    return 0;
}

static uint8_t write_registers(struct sim_call *call, size_t first, size_t count, size_t offset)
{
    if (call->length != offset + 2 * count)
        return BAD_VALUE;
    if (!has_registers(call->device, first, count))
        return NO_ADDRESS;
    for (size_t i = 0; i < count; i++)
        call->device->foreign_registers[first + i] = keller_get16(call->data + offset + 2 * i);
    return confirm(call);
}

/* A coil is the lowest bit of the register with its number. */
static uint8_t read_coils(struct sim_call *call, size_t first, size_t count)
{
    if (call->length != 4 || count == 0)
        return BAD_VALUE;
    if (!has_registers(call->device, first, count))
        return NO_ADDRESS;
    call->reply_length = 1 + (count + 7) / 8;
    memset(call->reply, 0, call->reply_length);
    call->reply[0] = (uint8_t)(call->reply_length - 1);
    for (size_t i = 0; i < count; i++)
        call->reply[1 + i / 8] |=
            (uint8_t)((call->device->foreign_registers[first + i] & 1) << i % 8);
    return 0;
}

static uint8_t write_coil(struct sim_call *call, size_t number, unsigned value)
{
    if (call->length != 4 || (value != 0 && value != COIL_ON))
        return BAD_VALUE;
    if (!has_registers(call->device, number, 1))
        return NO_ADDRESS;
    call->device->foreign_registers[number] = value == COIL_ON;
    return confirm(call);
}

static uint8_t report_server_id(struct sim_call *call)
{
    static const uint8_t id[] = {4, 'S', 'I', 'M', 0xFF};
    memcpy(call->reply, id, sizeof id);
    call->reply_length = sizeof id;
    return 0;
}

uint8_t sim_answer_foreign(struct sim_call *call, unsigned first, unsigned count)
{
    if (call->device->quirks.is_relay != (call->function == 1 || call->function == 5))
        return NO_FUNCTION;
    switch (call->function) {
    case 1:
        return read_coils(call, first, count);
    case 3:
    case 4:
        return read_registers(call, first, count);
    case 5:
        return write_coil(call, first, count);
    case 6:
        return write_registers(call, first, 1, 2);
    case 16:
        return write_registers(call, first, count, 5);
    case 17:
        return report_server_id(call);
    default:
        return NO_FUNCTION;
    }
}

bool sim_withholds_exception(const struct sim_device *device, uint8_t code)
{
    return (code == NO_FUNCTION && device->quirks.ignores_other_functions) ||
           (code == NO_ADDRESS && device->quirks.ignores_other_registers);
}

bool sim_misses_frame(struct sim_device *device, int64_t now, int64_t quiet_since, bool is_modbus)
{
    int64_t reset_after = (int64_t)(device->quirks.confused_ms * 1e6);
    bool is_confused = device->is_confused && now - quiet_since < reset_after;
    device->is_confused = is_confused || !is_modbus;
    return is_confused || (device->quirks.deaf_ms > 0 && device->busy_until > 0 &&
                           now < device->busy_until + (int64_t)(device->quirks.deaf_ms * 1e6));
}
