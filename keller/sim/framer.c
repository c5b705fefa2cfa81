#include "keller/sim/framer.h"

#include "keller/clock.h"
#include "keller/sim/answer.h"

#include <string.h>

/* Well above the 16 ms for which a USB adapter may hold bytes back. */
#define LONGEST_PAUSE (100 * KELLER_MS)
#define LONGEST_MODEM_PAUSE (400 * KELLER_MS)

enum {
    SETPOINT_SIZE = 4
};

/* 0 if it is no function that we know, or if too little has come to tell. */
static size_t modbus_length(const uint8_t *bytes, size_t count)
{
    if ((bytes[1] >= 1 && bytes[1] <= 6) || bytes[1] == 8)
        return 8;
    if (bytes[1] == 15 || bytes[1] == 16)
        return count > 6 ? 9U + bytes[6] : 0;
    return bytes[1] == 17 ? KELLER_FRAME_OVERHEAD : 0;
}

static bool is_sealed_at(enum keller_dialect dialect, const uint8_t *bytes, size_t count,
                         size_t length)
{
    return length >= KELLER_FRAME_OVERHEAD && length <= count &&
           keller_is_sealed(dialect, bytes, length);
}

/* The length of the well-formed request that these bytes begin with; 0 if there is none. */
static size_t well_formed_length(const uint8_t *bytes, size_t count)
{
    if (count < KELLER_FRAME_OVERHEAD)
        return 0;
    int data_length = sim_request_length(bytes[1]);
    size_t length =
        data_length < 0 ? modbus_length(bytes, count) : (size_t)data_length + KELLER_FRAME_OVERHEAD;
    if (is_sealed_at(data_length < 0 ? KELLER_MODBUS : KELLER_NATIVE, bytes, count, length))
        return length;
    length += SETPOINT_SIZE;
    return bytes[1] == KELLER_F95_ZERO && is_sealed_at(KELLER_NATIVE, bytes, count, length) ? length
                                                                                            : 0;
}

/* A request of an unknown function or a wrong length, which is owed an exception. */
static bool is_odd_request(const uint8_t *bytes, size_t count)
{
    /* A Modbus frame that ends in 00 has a right CRC without that byte, too. */
    return is_sealed_at(KELLER_NATIVE, bytes, count, count) ||
           (is_sealed_at(KELLER_MODBUS, bytes, count, count) &&
            modbus_length(bytes, count) != count + 1);
}

bool sim_is_request(const uint8_t *bytes, size_t count)
{
    return count > 0 && well_formed_length(bytes, count) == count;
}

static void drop(struct sim_framer *framer, size_t count)
{
    framer->count -= count;
    framer->last_piece = framer->last_piece > count ? framer->last_piece - count : 0;
    memmove(framer->bytes, framer->bytes + count, framer->count);
    memmove(framer->arrived_at, framer->arrived_at + count, framer->count * sizeof(int64_t));
}

void sim_framer_clear(struct sim_framer *framer)
{
    drop(framer, framer->count);
}

void sim_framer_add(struct sim_framer *framer, int64_t now, unsigned baud, const uint8_t *bytes,
                    size_t count)
{
    int64_t pause = framer->bytes[0] == KELLER_MODEM_ADDRESS ? LONGEST_MODEM_PAUSE : LONGEST_PAUSE;
    if (framer->count > 0 &&
        (baud != framer->baud || now - framer->arrived_at[framer->count - 1] > pause))
        sim_framer_clear(framer);
    if (framer->count > KELLER_MAX_REQUEST_FRAME)
        drop(framer, framer->count - KELLER_MAX_REQUEST_FRAME);
    framer->baud = baud;
    framer->last_piece = framer->count;
    for (size_t i = 0; i < count; i++) {
        framer->bytes[framer->count] = bytes[i];
        framer->arrived_at[framer->count++] = now;
    }
}

static bool take(struct sim_framer *framer, size_t start, size_t length,
                 struct sim_request *request)
{
    request->began_at = framer->arrived_at[start];
    request->length = length;
    memcpy(request->bytes, framer->bytes + start, length);
    drop(framer, start + length);
    return true;
}

bool sim_framer_take(struct sim_framer *framer, struct sim_request *request)
{
    for (size_t start = 0; start < framer->count; start++) {
        const uint8_t *bytes = framer->bytes + start;
        size_t count = framer->count - start;
        size_t length = well_formed_length(bytes, count);
        if (length > 0)
            return take(framer, start, length, request);
        /* A CRC alone fits by chance, so it counts only where a request is likely to begin. */
        if ((start == 0 || start == framer->last_piece) && count <= KELLER_MAX_REQUEST_FRAME &&
            is_odd_request(bytes, count))
            return take(framer, start, count, request);
    }
    return false;
}
