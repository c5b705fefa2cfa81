/* Names for the numbers in a device's memory. */
#ifndef KELLER_NAMES_H
#define KELLER_NAMES_H

#include "keller/family.h"

enum {
    KELLER_FIRST_RANGE_COEFFICIENT = 80,
    KELLER_OUTPUT_MIN_PRESSURE = 92,
    KELLER_OUTPUT_MAX_PRESSURE = 93,
    KELLER_CALIBRATION_DATE = 99,
    KELLER_CONDUCTIVITY_VERSION = 120,
    KELLER_NAME_SIZE = 32,
};

/* Such as "P1_offset", or "coefficient_100" where the meaning is the user's or the family's. */
const char *keller_coefficient_name(unsigned number, char name[KELLER_NAME_SIZE]);

/* "bar", "C" or "". */
const char *keller_coefficient_unit(unsigned number);

/*
 * Whether the coefficient's 32 bits are no float on this family. Then `text` gets a date such as
 * "2021-03-17" or a version, or "" if they make none.
 */
bool keller_packed_text(const struct keller_family *family, unsigned number, uint32_t bits,
                        char text[KELLER_NAME_SIZE]);

/* Such as "FILTER", or "config_33". */
const char *keller_config_byte_name(unsigned number, char name[KELLER_NAME_SIZE]);

/* The coefficient with the lower end of the channel's range; the upper follows it. -1 if none. */
int keller_range_coefficient(unsigned channel);

#endif
