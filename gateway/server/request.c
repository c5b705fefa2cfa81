#include "gateway/server/request.h"

#include "keller/bytes.h"

enum {
    LENGTH_FIELD_END = 6,
    READ_DEVICE_ID = 14,
};

enum framing frame_request(const uint8_t *bytes, size_t count, size_t *length)
{
    if (count >= 4 && keller_get16(bytes + 2) != 0)
        return FRAME_NOT_MODBUS;
    if (count < LENGTH_FIELD_END)
        return FRAME_INCOMPLETE;
    size_t whole = LENGTH_FIELD_END + (size_t)keller_get16(bytes + 4);
    if (whole <= MBAP_SIZE || whole > MAX_ADU)
        return FRAME_NOT_MODBUS;
    if (count < whole)
        return FRAME_INCOMPLETE;
    *length = whole;
    return FRAME_COMPLETE;
}

/* The specification checks the quantity before the address. */
static enum map_exception check_range(const struct request *request, bool has_right_length,
                                      unsigned most)
{
    if (!has_right_length || request->count == 0 || request->count > most)
        return MAP_ILLEGAL_VALUE;
    return request->first + request->count > 0x10000 ? MAP_ILLEGAL_ADDRESS : MAP_OK;
}

static enum map_exception check_form(const struct request *request)
{
    const uint8_t *data = request_data(request);
    size_t length = request_data_length(request);
    switch (request->function) {
    case READ_HOLDING_REGISTERS:
    case READ_INPUT_REGISTERS:
        return check_range(request, length == 4, MAP_MAX_READ);
    case WRITE_REGISTER:
        return check_range(request, length == 4, 1);
    case WRITE_REGISTERS:
        return check_range(request, data[4] == 2 * request->count && length == 5U + data[4],
                           MAP_MAX_WRITE);
    case DIAGNOSTICS:
        if (length < 2)
            return MAP_ILLEGAL_VALUE;
        return keller_get16(data) == 0 ? MAP_OK : MAP_ILLEGAL_FUNCTION;
    case ENCAPSULATED:
        if (length > 0 && data[0] != READ_DEVICE_ID)
            return MAP_ILLEGAL_FUNCTION;
        return length == 3 && data[1] >= 1 && data[1] <= 4 ? MAP_OK : MAP_ILLEGAL_VALUE;
    default:
        return MAP_ILLEGAL_FUNCTION;
    }
}

void parse_request(const uint8_t *bytes, size_t length, struct request *request)
{
    *request = (struct request){.length = length, .unit = bytes[6], .function = bytes[7]};
    memcpy(request->adu, bytes, length);
    uint8_t function = request->function;
    if ((function >= 1 && function <= WRITE_REGISTER) || function == 15 ||
        function == WRITE_REGISTERS) {
        bool names_one = function == 5 || function == WRITE_REGISTER;
        request->first = keller_get16(request_data(request));
        request->count = names_one ? 1 : keller_get16(request_data(request) + 2);
    }
    request->fault = check_form(request);
}

void request_values(const struct request *request, uint16_t *values)
{
    const uint8_t *bytes = request_data(request) + (request->function == WRITE_REGISTER ? 2 : 5);
    for (size_t i = 0; i < request->count; i++)
        values[i] = keller_get16(bytes + 2 * i);
}

bool request_only_reads(const struct request *request)
{
    static const uint8_t reads[] = {1, 2, 3, 4, 7, 11, 12, 17, 20, 24};
    if (request->function == DIAGNOSTICS || request->function == ENCAPSULATED)
        return request->fault == MAP_OK;
    return memchr(reads, request->function, sizeof reads) != NULL;
}
