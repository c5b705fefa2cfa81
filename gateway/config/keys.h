/* Every key of every section: its name, its default, and how its value is read and printed. */
#ifndef GATEWAY_CONFIG_KEYS_H
#define GATEWAY_CONFIG_KEYS_H

#include "gateway/config/config.h"

enum key_type {
    KEY_NUMBER, /* int64_t; UNSET for the default, if that is no number */
    KEY_SMALL,  /* unsigned */
    KEY_BAUD,
    KEY_MILLISECONDS, /* with decimals; int64_t, in microseconds */
    KEY_CHOICE,       /* an enum */
    KEY_UNIT,
    KEY_NAME,
    KEY_PORT,
    KEY_ENDPOINT,
    KEY_ACCESS,
    KEY_ADDRESSES,
    KEY_CHANNELS,
    KEY_SUBSTITUTE, /* a float, or nan */
};

struct key {
    const char *name;
    const char *default_text;
    enum key_type type;
    bool is_for_keller; /* of a device; it means nothing for another maker's */
    size_t offset;
    int64_t lowest;
    int64_t highest;
    const char *const *choices;
    const struct unit *units;
    const char *auto_means; /* where that depends on what is found on the bus */
};

/* A kind of section. Its struct begins with a struct origin. */
struct section_kind {
    const char *name;
    const struct key *keys;
    size_t key_count;
};

extern const struct section_kind gateway_section;
extern const struct section_kind bus_section;
extern const struct section_kind device_section;

/* Room for the longest value that key_print() writes. */
enum {
    KEY_TEXT_SIZE = MAX_NETWORKS * (INET6_ADDRSTRLEN + sizeof "/128, ")
};

/* In any letter case, and with a dash or a space for an underscore. NULL if there is none. */
const struct key *key_named(const struct section_kind *kind, const char *name);

bool key_has_effect(const struct key *key, const void *section);

bool key_parse(const struct key *key, void *section, const char *text, struct keller_error *error);
void key_print(const struct key *key, const void *section, struct keller_text *text);

void section_set_defaults(const struct section_kind *kind, void *section);

/* By the value of each key. The name, and where they stand in their files, do not count. */
bool sections_are_equal(const struct section_kind *kind, const void *one, const void *other);

/* The line that gives this key, or 0. */
unsigned key_line(const struct section_kind *kind, const struct origin *origin, const char *name);

#endif
