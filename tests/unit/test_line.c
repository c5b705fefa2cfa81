/* The wait for a frame's last bit, and the simulator's framing, in simulated time. */
#include "tests/unit/unit.h"

#include "keller/clock.h"
#include "keller/drain.h"
#include "keller/sim/echo_filter.h"
#include "keller/sim/framer.h"

#include <string.h>

/* Five bytes at 9600 baud. */
#define WIRE_TIME (5208 * KELLER_US)
#define BEGIN KELLER_SECOND

/* Times are counted from the start of write(). */
struct driver {
    int64_t write_takes;
    int64_t queued_until;
    int64_t sending_until;
    enum keller_transmitter afterwards;
};

static int64_t time_of(enum keller_drain_verdict expected, struct driver driver)
{
    struct keller_drain drain = keller_drain_start(BEGIN, BEGIN + driver.write_takes, WIRE_TIME);
    for (;;) {
        int64_t passed = keller_max(drain.look_at - BEGIN, driver.write_takes);
        assert_true(passed < KELLER_SECOND);
        enum keller_transmitter state = driver.afterwards;
        if (passed < driver.queued_until)
            state = KELLER_TRANSMITTER_QUEUED;
        else if (passed < driver.sending_until)
            state = KELLER_TRANSMITTER_SENDING;
        enum keller_drain_verdict verdict = keller_drain_step(&drain, BEGIN + passed, state);
        if (verdict != KELLER_DRAIN_WAIT) {
            assert_int_equal(verdict, expected);
            return passed;
        }
    }
}

static void assert_released_at(int64_t time, struct driver driver)
{
    assert_in_range(time_of(KELLER_DRAIN_DONE, driver), time, time + 100 * KELLER_US);
}

TEST(rts_is_released_within_a_tenth_of_a_millisecond_of_the_last_bit)
{
    for (int64_t late = 0; late < 20 * KELLER_MS; late += 333 * KELLER_US) {
        int64_t end = late + WIRE_TIME;
        assert_released_at(end, (struct driver){late, 0, end, KELLER_TRANSMITTER_EMPTY});
        int64_t held = WIRE_TIME + late + 1;
        assert_released_at(held + WIRE_TIME,
                           (struct driver){0, held, held + WIRE_TIME, KELLER_TRANSMITTER_EMPTY});
    }
}

TEST(the_clock_decides_where_the_bit_is_early_or_missing_or_never_comes)
{
    assert_released_at(WIRE_TIME, (struct driver){.afterwards = KELLER_TRANSMITTER_EMPTY});
    assert_released_at(
        WIRE_TIME + KELLER_MS,
        (struct driver){.write_takes = KELLER_MS, .afterwards = KELLER_TRANSMITTER_UNKNOWN});
    assert_released_at(WIRE_TIME + KELLER_MS, (struct driver){.sending_until = KELLER_NEVER});
}

TEST(output_that_stays_queued_ends_the_wait)
{
    assert_in_range(time_of(KELLER_DRAIN_STUCK, (struct driver){.queued_until = KELLER_NEVER}),
                    100 * KELLER_MS, 300 * KELLER_MS);
}

/* Published by KELLER. */
#define F48 0x01, 0x30, 0x34, 0x00
#define F48_REPLY 0x01, 0x30, 0x05, 0x14, 0x0C, 0x1C, 0x0D, 0x01, 0x54, 0x86
#define F73 0x01, 0x49, 0x01, 0x50, 0xD6
#define FC3 0x01, 0x03, 0x00, 0x02, 0x00, 0x02, 0x65, 0xCB

struct found {
    size_t requests;
    size_t count;
    uint8_t bytes[1024];
};

static struct found feed(const uint8_t *bytes, size_t count, size_t piece, int64_t pause)
{
    struct sim_framer framer = {0};
    struct found found = {0};
    int64_t now = BEGIN;
    for (size_t done = 0; done < count; done += piece, now += pause) {
        sim_framer_add(&framer, now, 9600, bytes + done,
                       piece < count - done ? piece : count - done);
        for (struct sim_request request; sim_framer_take(&framer, &request); found.requests++) {
            memcpy(found.bytes + found.count, request.bytes, request.length);
            found.count += request.length;
        }
    }
    return found;
}

TEST(requests_are_found_in_pieces_of_any_size_and_behind_noise)
{
    static const uint8_t requests[] = {F48, FC3, F73};
    for (size_t piece = 1; piece < 30; piece++) {
        struct found found =
            feed(BYTES(0xFF, 0x01, 0x10, F48, FC3, 0x01, 0x49, F73), piece, 16 * KELLER_MS);
        assert_int_equal(found.requests, 3);
        assert_memory_equal(found.bytes, requests, sizeof requests);
    }
}

TEST(a_request_of_any_length_or_last_byte_is_found_whole)
{
    for (unsigned value = 0; value < 256; value++) {
        uint8_t frames[][16] = {{1, 3, 0, (uint8_t)value, 0, 2},
                                {1, 16, 0, 0, 0, 1, 2, 0, (uint8_t)value},
                                {1, 95, 0, 0x3F, 0x80, 0, (uint8_t)value},
                                {1, 77, (uint8_t)value}};
        const size_t lengths[] = {
            keller_seal(KELLER_MODBUS, frames[0], 6), keller_seal(KELLER_MODBUS, frames[1], 9),
            keller_seal(KELLER_NATIVE, frames[2], 7), keller_seal(KELLER_NATIVE, frames[3], 3)};
        for (size_t i = 0; i < 3; i++)
            assert_int_equal(feed(frames[i], lengths[i], 1, KELLER_MS).count, lengths[i]);
        assert_int_equal(feed(frames[3], lengths[3], 1, KELLER_MS).requests, 1);
    }
}

TEST(a_long_pause_breaks_a_request_except_at_the_modem_address)
{
    uint8_t modem[4] = {KELLER_MODEM_ADDRESS, 48};
    assert_int_equal(feed(BYTES(F73), 3, 300 * KELLER_MS).requests, 0);
    assert_int_equal(feed(modem, keller_seal(KELLER_NATIVE, modem, 2), 1, 300 * KELLER_MS).requests,
                     1);
}

TEST(a_reply_that_equals_its_request_is_an_echo_only_on_an_adapter_that_has_echoed)
{
    uint8_t same[5] = {1, 32, 0};
    uint8_t passed[2 * SIM_ECHO_ROOM];
    keller_seal(KELLER_NATIVE, same, 3);
    struct sim_echo_filter plain = {0};
    sim_echo_filter_sent(&plain, 1, BYTES(F48_REPLY));
    assert_int_equal(sim_echo_filter_heard(&plain, 2, BYTES(0x01, 0x30), passed), 0);
    assert_int_equal(sim_echo_filter_heard(&plain, 2, BYTES(0x34, 0x00), passed), 4);
    assert_memory_equal(passed, ((const uint8_t[]){F48}), 4);
    sim_echo_filter_sent(&plain, 1, same, sizeof same);
    assert_int_equal(sim_echo_filter_heard(&plain, 2, same, sizeof same, passed), sizeof same);

    struct sim_echo_filter echoing = {0};
    sim_echo_filter_sent(&echoing, 1, BYTES(F48_REPLY));
    assert_int_equal(sim_echo_filter_heard(&echoing, 2, BYTES(F48_REPLY, F73), passed), 5);
    sim_echo_filter_sent(&echoing, 1, same, sizeof same);
    assert_int_equal(sim_echo_filter_heard(&echoing, 2, same, sizeof same, passed), 0);
}

TEST(a_first_reply_that_equals_its_request_is_an_echo_if_no_master_could_be_so_quick)
{
    uint8_t same[8] = {1, 6, 0, 0, 0x12, 0x34};
    uint8_t passed[2 * SIM_ECHO_ROOM];
    keller_seal(KELLER_MODBUS, same, 6);
    struct sim_echo_filter echoing = {0};
    sim_echo_filter_sent(&echoing, 20, same, sizeof same);
    assert_int_equal(sim_echo_filter_heard(&echoing, 10, same, sizeof same, passed), 0);

    struct sim_echo_filter plain = {0};
    sim_echo_filter_sent(&plain, 20, same, sizeof same);
    assert_int_equal(sim_echo_filter_heard(&plain, 15, same, 2, passed), 0);
    assert_int_equal(sim_echo_filter_heard(&plain, 25, same + 2, 6, passed), sizeof same);
    assert_memory_equal(passed, same, sizeof same);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(rts_is_released_within_a_tenth_of_a_millisecond_of_the_last_bit),
        cmocka_unit_test(the_clock_decides_where_the_bit_is_early_or_missing_or_never_comes),
        cmocka_unit_test(output_that_stays_queued_ends_the_wait),
        cmocka_unit_test(requests_are_found_in_pieces_of_any_size_and_behind_noise),
        cmocka_unit_test(a_request_of_any_length_or_last_byte_is_found_whole),
        cmocka_unit_test(a_long_pause_breaks_a_request_except_at_the_modem_address),
        cmocka_unit_test(
            a_reply_that_equals_its_request_is_an_echo_only_on_an_adapter_that_has_echoed),
        cmocka_unit_test(
            a_first_reply_that_equals_its_request_is_an_echo_if_no_master_could_be_so_quick),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
