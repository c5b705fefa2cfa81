#include "keller/frame.h"

#include "keller/bytes.h"

#include <string.h>

enum {
    EXCEPTION_FLAG = 0x80,
    EXCEPTION_LENGTH = 5,
    MAX_MODBUS_FRAME = 256,
};

static const struct keller_function_info functions[] = {
    {"read channel", KELLER_F73_READ_CHANNEL, 5, false},
    {"read CTD setting", KELLER_F0_READ_CTD, 5, false},
    {"read coefficient", KELLER_F30_READ_COEFFICIENT, 4, false},
    {"write coefficient", KELLER_F31_WRITE_COEFFICIENT, 1, true},
    {"read configuration byte", KELLER_F32_READ_BYTE, 1, false},
    {"write configuration byte", KELLER_F33_WRITE_BYTE, 1, true},
    {"write text memory", KELLER_F36_WRITE_MEMORY, 1, true},
    {"initialise", KELLER_F48_INITIALISE, 6, false},
    {"set address", KELLER_F66_SET_ADDRESS, 1, true},
    {"read memory", KELLER_F67_READ_MEMORY, 0, false},
    {"read pages", KELLER_F68_READ_PAGES, 0, false},
    {"read serial number", KELLER_F69_READ_SERIAL, 4, false},
    {"read channel as integer", KELLER_F74_READ_INTEGER, 5, false},
    {"read recording setting", KELLER_F92_READ_RECORDING, 5, false},
    {"write recording setting", KELLER_F93_WRITE_RECORDING, 1, true},
    {"zero", KELLER_F95_ZERO, 1, true},
    {"read configuration index", KELLER_F100_READ_INDEX, 5, false},
    {"write configuration index", KELLER_F101_WRITE_INDEX, 1, true},
    {"write CTD setting", KELLER_F170_WRITE_CTD, 5, true},
};

const struct keller_function_info *keller_function_info(uint8_t code)
{
    for (size_t i = 0; i < KELLER_COUNT(functions); i++)
        if (functions[i].code == code)
            return &functions[i];
    return NULL;
}

bool keller_changes_device(const struct keller_request *request)
{
    const struct keller_function_info *info = keller_function_info(request->function);
    return request->dialect == KELLER_NATIVE && info && info->changes_device;
}

bool keller_may_have_acted(enum keller_status status, const struct keller_reply *reply)
{
    return !reply->is_unsent && !keller_is_exception(status);
}

uint16_t keller_crc(const uint8_t *bytes, size_t count)
{
    unsigned crc = 0xFFFF;
    for (size_t i = 0; i < count; i++) {
        crc ^= bytes[i];
        for (int bit = 0; bit < 8; bit++)
            crc = crc & 1 ? crc >> 1 ^ 0xA001 : crc >> 1;
    }
    return (uint16_t)crc;
}

static uint16_t crc_in_wire_order(enum keller_dialect dialect, const uint8_t *bytes, size_t count)
{
    uint16_t crc = keller_crc(bytes, count);
    return dialect == KELLER_NATIVE ? crc : __builtin_bswap16(crc);
}

size_t keller_seal(enum keller_dialect dialect, uint8_t *frame, size_t count)
{
    keller_put16(frame + count, crc_in_wire_order(dialect, frame, count));
    return count + 2;
}

bool keller_is_sealed(enum keller_dialect dialect, const uint8_t *frame, size_t count)
{
    return count >= KELLER_FRAME_OVERHEAD &&
           keller_get16(frame + count - 2) == crc_in_wire_order(dialect, frame, count - 2);
}

size_t keller_encode(const struct keller_request *request, uint8_t frame[KELLER_MAX_REQUEST_FRAME])
{
    frame[0] = request->address;
    frame[1] = request->function;
    memcpy(frame + 2, request->data, request->length);
    return keller_seal(request->dialect, frame, 2U + request->length);
}

static size_t native_reply_data(const struct keller_request *request)
{
    if (request->function == KELLER_F67_READ_MEMORY)
        return request->data[3];
    if (request->function == KELLER_F68_READ_PAGES)
        return request->data[2] == 0 ? 8 : 64U * request->data[2];
    const struct keller_function_info *info = keller_function_info(request->function);
    return info ? info->reply_data : 0;
}

static size_t modbus_reply_data(const struct keller_request *request)
{
    size_t quantity = keller_get16(request->data + 2);
    switch (request->function) {
    case 1: /* read coils */
    case 2: /* read discrete inputs */
        return 1 + (quantity + 7) / 8;
    case 3:  /* read holding registers */
    case 4:  /* read input registers */
    case 23: /* read and write registers */
        return 1 + 2 * quantity;
    case 7: /* read exception status */
        return 1;
    case 5:  /* write coil */
    case 6:  /* write register */
    case 15: /* write coils */
    case 16: /* write registers */
        return 4;
    case 8:  /* diagnostics */
    case 22: /* mask write register */
        return request->length;
    default:
        return 0;
    }
}

size_t keller_reply_length(const struct keller_request *request)
{
    size_t data =
        request->dialect == KELLER_NATIVE ? native_reply_data(request) : modbus_reply_data(request);
    return data > 0 && data <= KELLER_MAX_REPLY_DATA ? data + KELLER_FRAME_OVERHEAD : 0;
}

static enum keller_match match_length(enum keller_dialect dialect, const uint8_t *start,
                                      size_t available, size_t length)
{
    if (available < length)
        return KELLER_MATCH_NONE;
    return keller_is_sealed(dialect, start, length) ? KELLER_MATCH_FOUND : KELLER_MATCH_CORRUPT;
}

/* The frame must end the bytes heard, but for one of noise. */
static enum keller_match match_open_length(enum keller_dialect dialect, const uint8_t *start,
                                           size_t available, size_t *length)
{
    for (size_t noise = 0; noise <= 1; noise++) {
        *length = available - noise;
        /* Zeros after a Modbus CRC check out too; they are noise if the frame holds without. */
        if (*length <= MAX_MODBUS_FRAME && keller_is_sealed(dialect, start, *length) &&
            !keller_is_sealed(dialect, start, *length - 1))
            return KELLER_MATCH_IF_LAST;
    }
    return KELLER_MATCH_NONE;
}

static bool has_byte_count(uint8_t function)
{
    return (function >= 1 && function <= 4) || function == 23;
}

/* By the count in the frame itself, which some devices send as two bytes. 0 if it has none. */
static size_t announced_length(const uint8_t *start, size_t available)
{
    if (!has_byte_count(start[1]) || available < KELLER_FRAME_OVERHEAD)
        return 0;
    return KELLER_FRAME_OVERHEAD + (start[2] != 0 ? 1U + start[2] : 2U + start[3]);
}

static bool repeats_request(const struct keller_request *request, const uint8_t *start,
                            size_t length)
{
    return length == (size_t)request->length + KELLER_FRAME_OVERHEAD &&
           memcmp(start + 2, request->data, request->length) == 0;
}

/*
 * A frame that has lost a last byte of 00 still has a good CRC, as does one that has gained it. So
 * a count in the frame decides; without one that holds, a shorter frame is never taken for a read.
 */
static enum keller_match match_any_length(const struct keller_request *request,
                                          const uint8_t *start, size_t available, size_t *length)
{
    size_t usual = *length;
    size_t announced = announced_length(start, available);
    if (announced > 0 && announced <= available &&
        keller_is_sealed(request->dialect, start, announced) &&
        (announced == usual || !repeats_request(request, start, announced))) {
        *length = announced;
        return KELLER_MATCH_FOUND;
    }
    enum keller_match match = match_length(request->dialect, start, available, usual);
    if (match == KELLER_MATCH_FOUND && announced != usual + 1)
        return announced == 0 ? match : KELLER_MATCH_IF_LAST;
    match = match == KELLER_MATCH_FOUND ? KELLER_MATCH_NONE : match;
    size_t open = 0;
    if (match_open_length(request->dialect, start, available, &open) == KELLER_MATCH_NONE ||
        repeats_request(request, start, open) || open + 1 == usual || open + 1 == announced ||
        (open < usual && has_byte_count(request->function)))
        return match;
    *length = open;
    return KELLER_MATCH_IF_LAST;
}

static enum keller_match match_agreement(const struct keller_request *request, const uint8_t *start,
                                         size_t available, size_t *length)
{
    *length = keller_reply_length(request);
    if (*length == 0)
        return match_open_length(request->dialect, start, available, length);
    return request->takes_any_length ? match_any_length(request, start, available, length)
                                     : match_length(request->dialect, start, available, *length);
}

static enum keller_match match_exception(const struct keller_request *request, bool careless,
                                         const uint8_t *start, size_t available)
{
    enum keller_match match = match_length(request->dialect, start, available, EXCEPTION_LENGTH);
    if (match == KELLER_MATCH_CORRUPT && careless &&
        request->function == KELLER_F3_READ_REGISTERS && (start[2] == 2 || start[2] == 3) &&
        available <= EXCEPTION_LENGTH + 1)
        return KELLER_MATCH_IF_LAST;
    return match;
}

enum keller_match keller_find_reply(const struct keller_request *request, bool careless_exceptions,
                                    const uint8_t *heard, size_t count, struct keller_span *span)
{
    enum keller_match best = KELLER_MATCH_NONE;
    for (size_t offset = 0; offset + 2 <= count && best != KELLER_MATCH_FOUND; offset++) {
        const uint8_t *start = heard + offset;
        if (start[0] != request->address)
            continue;
        enum keller_match match = KELLER_MATCH_NONE;
        size_t length = 0;
        if (start[1] == request->function)
            match = match_agreement(request, start, count - offset, &length);
        /* F170 has the flag set anyway: there only the length tells the two apart. */
        if (match != KELLER_MATCH_FOUND && start[1] == (request->function | EXCEPTION_FLAG)) {
            enum keller_match refusal =
                match_exception(request, careless_exceptions, start, count - offset);
            if (refusal != KELLER_MATCH_CORRUPT || start[1] != request->function) {
                match = refusal;
                length = EXCEPTION_LENGTH;
            }
        }
        if (match > best) {
            best = match;
            *span = (struct keller_span){offset, length};
        }
    }
    return best;
}

/* Of a Modbus reply that agrees; 0 for a function whose replies are not known by sight. */
static size_t modbus_length_by_sight(const uint8_t *start, uint8_t function)
{
    if (has_byte_count(function))
        return KELLER_FRAME_OVERHEAD + 1U + start[2];
    if (function == 7)
        return KELLER_FRAME_OVERHEAD + 1;
    bool has_two_words =
        function == 5 || function == 6 || function == 8 || function == 15 || function == 16;
    return has_two_words ? KELLER_FRAME_OVERHEAD + 4 : 0;
}

/* The length of the intact reply that begins at `start`, or 0. */
static size_t any_reply_length(const uint8_t *start, size_t available)
{
    uint8_t function = start[1] & (uint8_t)~EXCEPTION_FLAG;
    const struct keller_function_info *info = keller_function_info(function);
    size_t length = info ? (size_t)info->reply_data + KELLER_FRAME_OVERHEAD
                         : modbus_length_by_sight(start, function);
    if (start[0] == 0 || length == 0)
        return 0;
    if (function != start[1])
        length = EXCEPTION_LENGTH;
    enum keller_dialect dialect = info ? KELLER_NATIVE : KELLER_MODBUS;
    return match_length(dialect, start, available, length) == KELLER_MATCH_FOUND ? length : 0;
}

bool keller_find_any_reply(const uint8_t *heard, size_t count, struct keller_span *span)
{
    for (size_t offset = 0; offset + EXCEPTION_LENGTH <= count; offset++) {
        size_t length = any_reply_length(heard + offset, count - offset);
        if (length > 0) {
            *span = (struct keller_span){offset, length};
            return true;
        }
    }
    return false;
}

enum keller_status keller_decode(const struct keller_request *request, const uint8_t *frame,
                                 size_t length, struct keller_reply *reply)
{
    reply->exception = 0;
    reply->length = 0;
    if (!(frame[1] & EXCEPTION_FLAG) || length != EXCEPTION_LENGTH) {
        reply->length = length - KELLER_FRAME_OVERHEAD;
        memcpy(reply->data, frame + 2, reply->length);
        return KELLER_OK;
    }
    reply->exception = frame[2];
    switch (reply->exception) {
    case 1:
        return KELLER_NO_FUNCTION;
    case 2:
        return KELLER_NO_ITEM;
    case 3:
        return KELLER_BAD_VALUE;
    case 32:
        return request->dialect == KELLER_NATIVE ? KELLER_RESTARTED : KELLER_DEVICE_FAILURE;
    default:
        return KELLER_DEVICE_FAILURE;
    }
}
