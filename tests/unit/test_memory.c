/* Logger memory: pages, the directory, and the logger's calendar. */
#include "tests/unit/unit.h"

#include "keller/calendar.h"
#include "keller/directory.h"

enum {
    RING = 40,
    FIRST_PAGE = 3
};

static struct keller_page decoded(const uint8_t *start, size_t length)
{
    uint8_t bytes[KELLER_PAGE_SIZE];
    memset(bytes, 0xFF, sizeof bytes);
    memcpy(bytes, start, length);
    struct keller_page page;
    keller_decode_page(bytes, &page);
    return page;
}

TEST(a_real_header_has_its_time_most_significant_byte_first)
{
    char text[KELLER_TIME_TEXT];
    struct keller_page page = decoded(BYTES(0x81, 0xAB, 0x26, 0xC3, 0xDA, 0xB7, 0, 0));
    assert_true(page.header.starts_record);
    assert_int_equal(page.header.start_page, 0x1AB);
    assert_string_equal(keller_time_text(page.header.time, text), "2020-08-10T10:15:19");
    assert_int_equal(page.count, 0);
}

TEST(packets_give_values_gaps_overflow_and_text)
{
    struct keller_page page =
        decoded(BYTES(0, 0, 0, 0, 0, 100, 0, 0, 0x13, 0x3F, 0xC0, 0x00, 0xF0, 0x00, 0x02, 0x58,
                      0x40, 0x53, 0x68, 0xD4, 0xF0, 0x01, 0x00, 0x00, 0xF4, 'a', 'b', 'c'));
    assert_int_equal(page.count, 3);
    assert_int_equal(page.entries[0].channel, 1);
    assert_int_equal(page.entries[0].time, 103);
    assert_near(page.entries[0].value, 1.5, 0);
    assert_int_equal(page.entries[1].time, 703);
    assert_true(isnan(page.entries[1].value));
    assert_int_equal(page.entries[2].time, 703 + 65536);
    assert_memory_equal(page.entries[2].text, "abc", 3);
    assert_false(page.damaged);
}

TEST(a_packet_of_no_known_kind_marks_the_page_and_ends_it)
{
    struct keller_page page = decoded(
        BYTES(0, 0, 0, 0, 0, 1, 0, 0, 0x10, 0x3F, 0x80, 0, 0xF7, 0, 0, 0, 0x10, 0x3F, 0x80, 0));
    assert_true(page.damaged);
    assert_int_equal(page.count, 1);
}

TEST(any_samples_come_back_with_their_time_channel_and_value)
{
    uint32_t seed = 5;
    for (int round = 0; round < 5000; round++) {
        uint8_t bytes[KELLER_PAGE_SIZE] = {0x80};
        struct keller_entry written[KELLER_PAGE_PACKETS];
        size_t count = 0;
        int64_t time = random_below(&seed, UINT32_MAX);
        keller_put32(bytes + 2, (uint32_t)time);
        for (uint8_t *packet = bytes + 8; packet < bytes + sizeof bytes; packet += 4) {
            bool is_gap = random_below(&seed, 4) == 0;
            uint32_t step = random_below(&seed, is_gap ? 1 << 24 : 16);
            uint32_t channel = random_below(&seed, 15);
            float value = (float)random_below(&seed, 60000) / 64 - 400;
            time += step;
            keller_put32(packet, is_gap ? 0xF0000000 | step
                                        : channel << 28 | step << 24 | keller_bits_of(value) >> 8);
            if (!is_gap)
                written[count++] = (struct keller_entry){time, false, (uint8_t)channel, value, ""};
        }
        struct keller_page page = decoded(bytes, sizeof bytes);
        assert_int_equal(page.count, count);
        for (size_t i = 0; i < count; i++) {
            assert_int_equal(page.entries[i].time, written[i].time);
            assert_int_equal(page.entries[i].channel, written[i].channel);
            assert_near(page.entries[i].value, (double)written[i].value, 0);
        }
    }
}

/* A ring that remembers which record wrote each page. */
struct ring {
    struct keller_memory memory;
    struct keller_page_header headers[RING];
    int owners[RING];
    int records;
    size_t reads;
};

static enum keller_status header_of(void *context, uint16_t page, struct keller_page_header *header)
{
    struct ring *ring = context;
    assert_true(page >= FIRST_PAGE && page < FIRST_PAGE + RING);
    *header = ring->headers[page - FIRST_PAGE];
    ring->reads++;
    return KELLER_OK;
}

static struct ring recorded(uint32_t *seed, int records, uint32_t longest)
{
    struct ring ring = {.memory = {FIRST_PAGE, RING, 0, FIRST_PAGE}, .records = records};
    for (size_t i = 0; i < RING; i++)
        ring.headers[i].erased = true;
    for (int record = 1, at = 0; record <= records; record++) {
        uint16_t start = (uint16_t)(FIRST_PAGE + at % RING);
        for (uint32_t n = 0, pages = 1 + random_below(seed, longest); n < pages; n++, at++) {
            ring.headers[at % RING] = (struct keller_page_header){.starts_record = n == 0,
                                                                  .lap = (uint8_t)(at / RING % 4),
                                                                  .start_page = start,
                                                                  .time = (uint32_t)at + 1};
            ring.owners[at % RING] = record;
            ring.memory.active_page = (uint16_t)(FIRST_PAGE + at % RING);
        }
    }
    return ring;
}

static size_t list(struct ring *ring, struct keller_record records[RING])
{
    size_t count = 0;
    assert_int_equal(keller_list_records(&ring->memory,
                                         (struct keller_header_source){header_of, ring}, records,
                                         &count),
                     KELLER_OK);
    return count;
}

static size_t slot_of(const struct ring *ring, const struct keller_record *record, int step)
{
    return keller_page_after(&ring->memory, record->first_page, step) - (size_t)FIRST_PAGE;
}

TEST(the_directory_finds_what_is_left_of_every_record_however_it_wrapped)
{
    uint32_t seed = 6;
    for (int round = 0; round < 20000; round++) {
        struct ring ring = recorded(&seed, (int)random_below(&seed, 12), round % 3 ? 12 : 3 * RING);
        struct keller_record records[RING];
        size_t count = list(&ring, records);
        size_t unclaimed = 0;
        for (size_t i = 0; i < RING; i++)
            unclaimed += !ring.headers[i].erased;
        for (size_t i = 0; i < count; i++) {
            assert_false(records[i].damaged);
            assert_int_equal(records[i].beginning_lost,
                             !ring.headers[slot_of(&ring, &records[i], 0)].starts_record);
            for (int step = 0; step < records[i].pages; step++, unclaimed--)
                assert_int_equal(ring.owners[slot_of(&ring, &records[i], step)],
                                 ring.records - (int)(count - 1 - i));
        }
        assert_int_equal(unclaimed, 0);
    }
}

TEST(one_damaged_header_costs_no_other_page_its_record)
{
    uint32_t seed = 7;
    for (int round = 0; round < 20000; round++) {
        struct ring ring = recorded(&seed, 2 + (int)random_below(&seed, 10), 12);
        size_t hit = random_below(&seed, RING);
        if (ring.headers[hit].erased)
            continue;
        ring.headers[hit].start_page = 5000;
        struct keller_record records[RING];
        bool is_sound[RING] = {false};
        for (size_t i = 0, count = list(&ring, records); i < count; i++)
            for (int step = 0; step < records[i].pages && !records[i].damaged; step++)
                is_sound[slot_of(&ring, &records[i], step)] =
                    ring.headers[slot_of(&ring, &records[i], step)].start_page ==
                    records[i].start_page;
        for (size_t i = 0; i < RING; i++)
            assert_int_equal(is_sound[i], i != hit && !ring.headers[i].erased);
    }
}

TEST(pointers_that_lead_anywhere_end_the_walk_and_give_no_page_twice)
{
    uint32_t seed = 8;
    for (int round = 0; round < 20000; round++) {
        struct ring ring = recorded(&seed, 9, 12);
        for (size_t i = 0; i < RING; i++) {
            ring.headers[i].start_page =
                (uint16_t)(FIRST_PAGE + random_below(&seed, round % 2 ? 3 : RING));
            ring.headers[i].starts_record = random_below(&seed, 4) == 0;
        }
        struct keller_record records[RING];
        bool given[RING] = {false};
        for (size_t i = 0, count = list(&ring, records); i < count; i++) {
            for (int step = 0; step < records[i].pages; step++) {
                assert_false(given[slot_of(&ring, &records[i], step)]);
                given[slot_of(&ring, &records[i], step)] = true;
            }
        }
        assert_true(ring.reads <= (size_t)8 * RING);
    }
}

TEST(times_parse_and_print_beyond_2038)
{
    char text[KELLER_TIME_TEXT];
    uint32_t time = 0;
    assert_true(keller_time_parse("2020-08-10 10:15:19", &time));
    assert_int_equal(time, 0x26C3DAB7);
    assert_true(keller_time_parse("2020-08-10T10:15", &time));
    assert_int_equal(time, 0x26C3DAB7 - 19);
    assert_true(keller_time_parse("2100-03-01", &time));
    assert_string_equal(keller_time_text(time - 1, text), "2100-02-28T23:59:59");
    assert_false(keller_time_parse("2026-02-30", &time));
    assert_false(keller_time_parse("1999-12-31", &time));
    assert_false(keller_time_parse("2026-01-01T10:00:00Z", &time));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_real_header_has_its_time_most_significant_byte_first),
        cmocka_unit_test(packets_give_values_gaps_overflow_and_text),
        cmocka_unit_test(a_packet_of_no_known_kind_marks_the_page_and_ends_it),
        cmocka_unit_test(any_samples_come_back_with_their_time_channel_and_value),
        cmocka_unit_test(the_directory_finds_what_is_left_of_every_record_however_it_wrapped),
        cmocka_unit_test(one_damaged_header_costs_no_other_page_its_record),
        cmocka_unit_test(pointers_that_lead_anywhere_end_the_walk_and_give_no_page_twice),
        cmocka_unit_test(times_parse_and_print_beyond_2038),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
