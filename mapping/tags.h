/* The map as a list of named tags, for people and for SCADA packages. */
#ifndef MAPPING_TAGS_H
#define MAPPING_TAGS_H

#include "mapping/encoding.h"
#include "mapping/snapshot.h"
#include "mapping/table.h"

struct tag {
    char name[48]; /* unique within a device */
    char unit[16];
    const char *type;
    const char *access; /* "read", "read/write" or "write", on at least one family */
    bool is_listed;     /* false for the many numbered values that have no name of their own */
};

/* `device` decides the units of channels; NULL stands for a typical one. */
struct tag tag_of(const struct map_value *value, const struct map_options *options,
                  const struct snapshot *device);

const char *type_name(enum value_type type);

/* What the registers of one value say. */
double decode_value(enum value_type type, enum word_order order, const uint16_t *registers);

/* Whether the value is a channel's measurement, quality or age. */
bool is_about_channel(const struct map_value *value);

#endif
