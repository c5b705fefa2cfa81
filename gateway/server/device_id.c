#include "gateway/server/device_id.h"

#include "keller/bytes.h"

#include <stdio.h>

enum {
    ONE_OBJECT = 4, /* read codes 1 to 3 ask for the basic, regular and extended objects */
    EXTENDED_AND_SINGLE = 0x83,
    HEADER_SIZE = 6,
};

struct object {
    uint8_t id;
    uint8_t category;
    const char *text; /* NULL: there is none */
};

enum map_exception device_id_reply(const struct request *request, const struct snapshot *device,
                                   uint8_t *data, size_t *length)
{
    char firmware[KELLER_FIRMWARE_TEXT];
    char serial[16];
    if (device)
        snprintf(serial, sizeof serial, "%lu", (unsigned long)device->serial);
    const char *model = device ? device->family->name : "keller-gateway";
    const struct object objects[] = {
        {0x00, 1, device ? "KELLER" : "keller-gateway"},
        {0x01, 1, model},
        {0x02, 1, device ? keller_firmware_text(&device->identity, firmware) : GATEWAY_VERSION},
        {0x05, 2, model},
        {0x80, 3, device ? serial : NULL},
    };
    uint8_t code = request_data(request)[1];
    uint8_t wanted = request_data(request)[2];

    size_t first = 0;
    while (first < KELLER_COUNT(objects) &&
           (objects[first].id != wanted || !objects[first].text || objects[first].category > code))
        first++;
    if (first == KELLER_COUNT(objects) && code == ONE_OBJECT)
        return MAP_ILLEGAL_ADDRESS;
    /* A stream that starts at an unknown object starts over. */
    first %= KELLER_COUNT(objects);

    const uint8_t header[HEADER_SIZE] = {request_data(request)[0], code, EXTENDED_AND_SINGLE};
    memcpy(data, header, HEADER_SIZE);
    *length = HEADER_SIZE;
    for (size_t i = first; i < (code == ONE_OBJECT ? first + 1 : KELLER_COUNT(objects)); i++) {
        if (!objects[i].text || objects[i].category > code)
            continue;
        size_t size = strlen(objects[i].text);
        data[(*length)++] = objects[i].id;
        data[(*length)++] = (uint8_t)size;
        memcpy(data + *length, objects[i].text, size);
        *length += size;
        data[HEADER_SIZE - 1]++;
    }
    return MAP_OK;
}
