#include "keller/page.h"

#include "keller/bytes.h"
#include "keller/channel.h"

#include <math.h>

enum {
    PACKET_SIZE = 4,
    PACKET_GAP = 0xF0,
    PACKET_TEXT = 0xF4,
    PACKET_EMPTY = 0xFF,
};

struct keller_page_header keller_decode_header(const uint8_t bytes[KELLER_PAGE_HEADER_USED])
{
    /* KELLER's document has the time the other way round; real pages have it this way. */
    uint32_t time = keller_get32(bytes + 2);
    uint16_t flags = keller_get16(bytes);
    return (struct keller_page_header){
        .erased = (flags == 0xFFFF && time == UINT32_MAX) || (flags == 0 && time == 0),
        .starts_record = (flags & 0x8000) != 0,
        .lap = flags >> 13 & 3,
        .start_page = flags & 0x1FFF,
        .time = time,
    };
}

static struct keller_entry measurement(const uint8_t *packet, int64_t time)
{
    /* A float without its last byte. */
    float value = keller_float_of(keller_get32(packet) << 8);
    return (struct keller_entry){.time = time,
                                 .channel = packet[0] >> 4,
                                 .value = fabsf(value) <= KELLER_OVERFLOW_FROM ? value : NAN};
}

void keller_decode_page(const uint8_t bytes[KELLER_PAGE_SIZE], struct keller_page *page)
{
    *page = (struct keller_page){.header = keller_decode_header(bytes)};
    if (page->header.erased)
        return;
    int64_t time = page->header.time;
    for (size_t i = 0; i < KELLER_PAGE_PACKETS && !page->damaged; i++) {
        const uint8_t *packet = bytes + KELLER_PAGE_HEADER_SIZE + i * PACKET_SIZE;
        if (packet[0] == PACKET_EMPTY)
            break;
        if (packet[0] < PACKET_GAP) {
            time += packet[0] & 0x0F;
            page->entries[page->count++] = measurement(packet, time);
        } else if (packet[0] == PACKET_GAP) {
            /* All 24 bits count, although the document's formula uses 16. */
            time += keller_get32(packet) & 0xFFFFFF;
        } else if (packet[0] == PACKET_TEXT) {
            struct keller_entry *entry = &page->entries[page->count++];
            *entry = (struct keller_entry){.time = time, .is_text = true};
            memcpy(entry->text, packet + 1, KELLER_PACKET_TEXT);
        } else {
            page->damaged = true;
        }
    }
}
