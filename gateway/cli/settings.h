/* What `set` can change and `read` shows, by name. */
#ifndef GATEWAY_CLI_SETTINGS_H
#define GATEWAY_CLI_SETTINGS_H

#include "gateway/json.h"
#include "keller/names.h"

enum setting_kind {
    SETTING_COEFFICIENT,
    SETTING_BITS, /* of a configuration byte, or all of it */
    SETTING_OUTPUT_MIN,
    SETTING_OUTPUT_MAX,
    SETTING_CTD_RANGE,
    SETTING_CTD_FACTOR,
};

struct setting {
    char name[KELLER_NAME_SIZE];
    enum setting_kind kind;
    uint8_t number; /* of the coefficient, byte or F0 index */
    uint8_t mask;
    const char *const *choices; /* for each value of the bits; NULL where that is just a number */
    const char *help;
};

/* Those with a name of their own, beyond coefficients and whole bytes. NULL after the last. */
const struct setting *named_setting(size_t index);

/* In any letter case. Otherwise false, and what was meant, perhaps. */
bool setting_find(const char *name, struct setting *setting, struct keller_error *error);

bool setting_parse(const struct setting *setting, const char *text, double *value,
                   struct keller_error *error);

/* A value as setting_parse() takes it: a word or a number; null for NaN. */
json_t *setting_json(const struct setting *setting, double value);
void print_setting_value(const json_t *value, FILE *output);

/* Whether the device's firmware has it, by its family. */
bool setting_exists(const struct setting *setting, const struct keller_device *device);

/* Why it cannot be set to anything on this device; NULL if it can. */
const char *setting_objection(const struct setting *setting, const struct keller_device *device);

/* A refusal, or NaN, means that the device has none. */
enum keller_status setting_read(const struct setting *setting, struct keller_device *device,
                                double *value);

/* The byte with the setting's bits replaced. */
uint8_t setting_into_byte(const struct setting *setting, double value, uint8_t byte);

/* The offset and gain that make the analogue output span the pressures from `min` to `max`. */
enum keller_status output_scaling_for(struct keller_device *device, double min, double max,
                                      float *offset, float *gain);

#endif
