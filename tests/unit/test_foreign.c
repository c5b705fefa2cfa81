/* Other makers' replies: which request each belongs to, their lengths, and telnet round them. */
#include "tests/unit/unit.h"

#include "keller/clock.h"
#include "keller/frame.h"
#include "keller/ledger.h"
#include "keller/telnet.h"

#include <string.h>

#define BOUND (2 * KELLER_SECOND)

static const struct keller_shape one_register = {3, 7};
static const struct keller_shape two_registers = {3, 9};
static const struct keller_shape refused_read = {3, 0};

static struct keller_ledger owing(struct keller_shape shape, uint32_t ticket)
{
    struct keller_ledger ledger = {.bound = BOUND};
    keller_ledger_add(&ledger, (struct keller_debt){shape, ticket, KELLER_SECOND, 0});
    return ledger;
}

TEST(only_a_request_whose_reply_would_look_the_same_has_to_wait)
{
    struct keller_ledger ledger = owing(one_register, 1);
    assert_true(keller_ledger_clear_at(&ledger, one_register, 2) == KELLER_SECOND + BOUND);
    assert_true(keller_ledger_clear_at(&ledger, one_register, 1) == 0);
    assert_true(keller_ledger_clear_at(&ledger, two_registers, 2) == 0);
    ledger.lengths_vary = true;
    assert_true(keller_ledger_clear_at(&ledger, two_registers, 2) == KELLER_SECOND + BOUND);
}

TEST(a_register_that_was_never_read_may_turn_out_twice_as_wide)
{
    struct keller_ledger ledger = {.bound = BOUND};
    keller_ledger_add(&ledger, (struct keller_debt){one_register, 1, KELLER_SECOND, 9});
    assert_true(keller_ledger_clear_at(&ledger, two_registers, 2) == KELLER_SECOND + BOUND);
}

TEST(an_answered_retry_leaves_a_reply_to_come_and_a_fence_does_not)
{
    struct keller_ledger ledger = owing(one_register, 1);
    keller_ledger_add(&ledger, (struct keller_debt){one_register, 1, KELLER_SECOND, 0});
    assert_true(keller_ledger_settle(&ledger, one_register, KELLER_SECOND));
    assert_true(keller_ledger_clear_at(&ledger, one_register, 2) > 0);
    keller_ledger_add(&ledger, (struct keller_debt){two_registers, 0, KELLER_SECOND, 0});
    assert_true(keller_ledger_settle(&ledger, two_registers, KELLER_SECOND));
    assert_int_equal(ledger.count, 0);
}

TEST(an_exception_may_be_to_a_read_of_any_length)
{
    struct keller_ledger ledger = owing(one_register, 1);
    keller_ledger_add(&ledger, (struct keller_debt){two_registers, 2, KELLER_SECOND, 0});
    assert_false(keller_ledger_settle(&ledger, refused_read, KELLER_SECOND));
    assert_true(keller_ledger_settle_late(&ledger, two_registers, KELLER_SECOND) == 0);
    assert_true(keller_ledger_settle_late(&ledger, two_registers, KELLER_SECOND) < 0);
}

/* The length of the reply that is found for a read of one register; 0 for none. */
static size_t found_length(const uint8_t *heard, size_t count)
{
    const struct keller_request request = {.dialect = KELLER_MODBUS,
                                           .address = 9,
                                           .function = 3,
                                           .length = 4,
                                           .data = {0, 10, 0, 1},
                                           .takes_any_length = true};
    struct keller_span span;
    return keller_find_reply(&request, false, heard, count, &span) >= KELLER_MATCH_IF_LAST
               ? span.length
               : 0;
}

/* One frame in 256 ends in 00, and has a good CRC without that byte too. */
TEST(a_reply_of_any_length_is_found_whole_or_not_at_all)
{
    for (unsigned value = 0; value <= UINT16_MAX; value++) {
        uint8_t usual[8] = {9, 3, 2, (uint8_t)(value >> 8), (uint8_t)value};
        uint8_t wide[9] = {9, 3, 0, 2, (uint8_t)(value >> 8), (uint8_t)value};
        keller_seal(KELLER_MODBUS, usual, 5);
        keller_seal(KELLER_MODBUS, wide, 6);
        assert_int_equal(found_length(usual, 6), 0);
        assert_int_equal(found_length(usual, 7), 7);
        assert_int_equal(found_length(usual, 8), 7);
        assert_int_equal(found_length(wide, 7), 0);
        assert_int_equal(found_length(wide, 8), 8);
        assert_int_equal(found_length(wide, 9), 8);
    }
}

TEST(telnet_is_undone_in_whatever_pieces_it_comes)
{
    /* WILL ECHO, data, DO BINARY, a subnegotiation with an FF in it, data, WILL ECHO again. */
    static const uint8_t stream[] = {255, 251, 1,   7,   255, 255, 255, 253, 0,   255,
                                     250, 44,  255, 255, 255, 240, 8,   255, 251, 1};
    for (size_t split = 0; split <= sizeof stream; split++) {
        struct keller_telnet telnet = {.is_on = true};
        uint8_t bytes[sizeof stream];
        memcpy(bytes, stream, split);
        size_t count = keller_telnet_decode(&telnet, bytes, split);
        memcpy(bytes + count, stream + split, sizeof stream - split);
        count += keller_telnet_decode(&telnet, bytes + count, sizeof stream - split);
        assert_int_equal(count, 3);
        assert_memory_equal(bytes, ((const uint8_t[]){7, 255, 8}), 3);
        assert_int_equal(telnet.answer_length, 6);
        assert_memory_equal(telnet.answer, ((const uint8_t[]){255, 254, 1, 255, 251, 0}), 6);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_a_request_whose_reply_would_look_the_same_has_to_wait),
        cmocka_unit_test(a_register_that_was_never_read_may_turn_out_twice_as_wide),
        cmocka_unit_test(an_answered_retry_leaves_a_reply_to_come_and_a_fence_does_not),
        cmocka_unit_test(an_exception_may_be_to_a_read_of_any_length),
        cmocka_unit_test(a_reply_of_any_length_is_found_whole_or_not_at_all),
        cmocka_unit_test(telnet_is_undone_in_whatever_pieces_it_comes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
