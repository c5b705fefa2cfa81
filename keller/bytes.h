/* Numbers as they travel: most significant byte first, floats in IEEE 754 single precision. */
#ifndef KELLER_BYTES_H
#define KELLER_BYTES_H

#include <stdint.h>
#include <string.h>

#define KELLER_COUNT(array) (sizeof(array) / sizeof((array)[0]))

static inline uint16_t keller_get16(const uint8_t *bytes)
{
    return (uint16_t)(bytes[0] << 8 | bytes[1]);
}

static inline uint32_t keller_get32(const uint8_t *bytes)
{
    return (uint32_t)keller_get16(bytes) << 16 | keller_get16(bytes + 2);
}

static inline void keller_put16(uint8_t *bytes, uint32_t value)
{
    bytes[0] = (uint8_t)(value >> 8);
    bytes[1] = (uint8_t)value;
}

static inline void keller_put32(uint8_t *bytes, uint32_t value)
{
    keller_put16(bytes, value >> 16);
    keller_put16(bytes + 2, value);
}

static inline float keller_float_of(uint32_t bits)
{
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline uint32_t keller_bits_of(float value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

static inline float keller_get_float(const uint8_t *bytes)
{
    return keller_float_of(keller_get32(bytes));
}

static inline void keller_put_float(uint8_t *bytes, float value)
{
    keller_put32(bytes, keller_bits_of(value));
}

#endif
