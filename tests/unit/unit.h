/* What every unit test includes: cmocka, and a seeded source of test data. */
#ifndef TESTS_UNIT_H
#define TESTS_UNIT_H

#include "keller/bytes.h"

#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#ifdef WITHOUT_CMOCKA
#include "tests/unit/bare.h"
#else
#include <cmocka.h>
#endif

#define TEST(name) static void name(void **state __attribute__((unused)))

/* A list of bytes, and its length, as two arguments. */
#define BYTES(...) (const uint8_t[]){__VA_ARGS__}, sizeof((const uint8_t[]){__VA_ARGS__})

#define assert_near(value, expected, tolerance)                                                    \
    assert_true(fabs((double)(value) - (expected)) <= (tolerance))

/* xorshift32: the same cases on every machine. `seed` is not 0. */
static inline uint32_t random_below(uint32_t *seed, uint32_t limit)
{
    *seed ^= *seed << 13;
    *seed ^= *seed >> 17;
    *seed ^= *seed << 5;
    return *seed % limit;
}

static inline void random_bytes(uint32_t *seed, uint8_t *bytes, size_t count)
{
    for (size_t i = 0; i < count; i++)
        bytes[i] = (uint8_t)random_below(seed, 256);
}

#endif
