/* Expected bytes and values are from KELLER's protocol descriptions. */
#include "tests/unit/unit.h"

#include "keller/device.h"

/* A link that expects one published request, and gives the published reply. */
struct script {
    const uint8_t *request;
    size_t request_length;
    const uint8_t *reply;
    size_t reply_length;
};

static enum keller_status play(void *context, const struct keller_request *request,
                               struct keller_reply *reply)
{
    const struct script *script = context;
    uint8_t frame[KELLER_MAX_REQUEST_FRAME];
    struct keller_span span;
    assert_int_equal(keller_encode(request, frame), script->request_length);
    assert_memory_equal(frame, script->request, script->request_length);
    assert_int_equal(keller_find_reply(request, false, script->reply, script->reply_length, &span),
                     KELLER_MATCH_FOUND);
    return keller_decode(request, script->reply + span.offset, span.length, reply);
}

static struct keller_device device_on(struct script *script)
{
    return (struct keller_device){
        .link = {play, script},
        .address = script->request[0],
        .family = keller_family_of(&(struct keller_identity){5, 20, 12, 28, 13})};
}

TEST(published_f73_frames_give_the_published_values)
{
    struct {
        struct script script;
        double value;
    } cases[] = {
        {{BYTES(0xFA, 0x49, 0x01, 0xA1, 0xA7),
          BYTES(0xFA, 0x49, 0x3F, 0x6D, 0xBA, 0xAC, 0x00, 0x1A, 0x1B)},
         0.9286296},
        {{BYTES(0x01, 0x49, 0x01, 0x50, 0xD6),
          BYTES(0x01, 0x49, 0x3F, 0x6D, 0xB1, 0x53, 0x00, 0xE7, 0x61)},
         0.9284870},
        {{BYTES(0x01, 0x49, 0x04, 0x53, 0x16),
          BYTES(0x01, 0x49, 0x41, 0xCA, 0x51, 0x80, 0x00, 0x5F, 0x36)},
         25.28979},
        {{BYTES(1, 73, 2, 81, 150), BYTES(1, 73, 63, 109, 178, 242, 0, 119, 232)}, 0.9285117},
    };
    for (size_t i = 0; i < KELLER_COUNT(cases); i++) {
        struct keller_device device = device_on(&cases[i].script);
        struct keller_reading reading;
        assert_int_equal(keller_read_channel(&device, cases[i].script.request[2], &reading),
                         KELLER_OK);
        assert_near(reading.value, cases[i].value, 1e-5);
        assert_int_equal(reading.quality, KELLER_GOOD);
    }
}

TEST(published_f3_frame_has_its_crc_the_other_way_round)
{
    struct script script = {
        BYTES(0x01, 0x03, 0x01, 0x00, 0x00, 0x04, 0x45, 0xF5),
        BYTES(0x01, 0x03, 0x08, 0x3F, 0x75, 0xE3, 0xD2, 0x41, 0xB6, 0x1C, 0x20, 0xA0, 0xC7)};
    struct keller_device device = device_on(&script);
    uint16_t registers[4];
    assert_int_equal(keller_read_registers(&device, 0x0100, 4, registers), KELLER_OK);
    assert_near(keller_float_of((uint32_t)registers[0] << 16 | registers[1]), 0.960508, 1e-6);
    assert_near(keller_float_of((uint32_t)registers[2] << 16 | registers[3]), 22.7637, 1e-4);
}

TEST(published_f48_replies_select_their_firmware_limits)
{
    struct {
        struct script script;
        const char *firmware;
        unsigned limit;
    } cases[] = {
        {{BYTES(1, 0x30, 0x34, 0), BYTES(1, 0x30, 5, 0x14, 0x0C, 0x1C, 0x0D, 1, 0x54, 0x86)},
         "5.20-12.28",
         4},
        {{BYTES(1, 0x30, 0x34, 0), BYTES(1, 0x30, 5, 0x15, 0x11, 0x32, 0x64, 1, 0xA1, 0xF3)},
         "5.21-17.50",
         40},
        {{BYTES(1, 0x30, 0x34, 0), BYTES(1, 0x30, 5, 0x18, 0x14, 0x2E, 0xFF, 1, 0x5A, 0x74)},
         "5.24-20.46",
         120},
    };
    for (size_t i = 0; i < KELLER_COUNT(cases); i++) {
        struct keller_device device = device_on(&cases[i].script);
        struct keller_reply reply;
        char text[KELLER_FIRMWARE_TEXT];
        assert_int_equal(keller_call(&device, KELLER_F48_INITIALISE, NULL, 0, &reply), KELLER_OK);
        struct keller_identity identity = keller_identity_from(reply.data);
        assert_string_equal(keller_firmware_text(&identity, text), cases[i].firmware);
        assert_int_equal(keller_family_of(&identity)->native_limit, cases[i].limit);
    }
}

TEST(f74_gives_a_signed_number_of_pascals)
{
    uint8_t request[5] = {1, 74, KELLER_P1};
    uint8_t reply[9] = {1, 74, 0xFF, 0xFE, 0x79, 0x60, 0x10};
    struct script script = {request, keller_seal(KELLER_NATIVE, request, 3), reply,
                            keller_seal(KELLER_NATIVE, reply, 7)};
    struct keller_device device = device_on(&script);
    int32_t value;
    uint8_t stat;
    assert_int_equal(keller_read_channel_integer(&device, KELLER_P1, &value, &stat), KELLER_OK);
    assert_int_equal(value, -100000);
    assert_int_equal(stat, 0x10);
}

TEST(a_reply_to_f170_is_not_taken_for_an_exception)
{
    const struct keller_request request = {.address = 1, .function = 170, .length = 5};
    uint8_t frame[9] = {1, 170, 1};
    struct keller_span span;
    struct keller_reply reply;
    size_t length = keller_seal(KELLER_NATIVE, frame, 7);
    assert_int_equal(keller_find_reply(&request, false, frame, 5, &span), KELLER_MATCH_NONE);
    assert_int_equal(keller_find_reply(&request, false, frame, length, &span), KELLER_MATCH_FOUND);
    assert_int_equal(keller_decode(&request, frame, span.length, &reply), KELLER_OK);

    frame[2] = 32;
    length = keller_seal(KELLER_NATIVE, frame, 3);
    assert_int_equal(keller_find_reply(&request, false, frame, length, &span), KELLER_MATCH_FOUND);
    assert_int_equal(keller_decode(&request, frame, span.length, &reply), KELLER_RESTARTED);
}

TEST(an_f3_exception_with_a_wrong_crc_passes_only_for_early_firmware)
{
    const struct keller_request request = {
        .dialect = KELLER_MODBUS, .address = 1, .function = 3, .length = 4, .data = {0, 0, 0, 2}};
    struct keller_span span;
    assert_int_equal(keller_find_reply(&request, true, BYTES(1, 0x83, 2, 0, 0), &span),
                     KELLER_MATCH_IF_LAST);
    assert_int_equal(keller_find_reply(&request, false, BYTES(1, 0x83, 2, 0, 0), &span),
                     KELLER_MATCH_CORRUPT);
}

TEST(any_reply_is_found_amid_noise_but_not_cut_or_with_a_bit_flipped)
{
    static const uint8_t functions[] = {0, 30, 32, 48, 69, 73, 74, 92, 100};
    uint32_t seed = 1;
    for (int round = 0; round < 20000; round++) {
        const struct keller_request request = {
            .address = (uint8_t)(1 + random_below(&seed, 250)),
            .function = functions[random_below(&seed, sizeof functions)]};
        uint8_t heard[64];
        random_bytes(&seed, heard, sizeof heard);
        size_t before = random_below(&seed, 20);
        size_t length = keller_reply_length(&request);
        size_t count = before + length + random_below(&seed, 20);
        heard[before] = request.address;
        heard[before + 1] = request.function;
        keller_seal(KELLER_NATIVE, heard + before, length - 2);

        struct keller_span span;
        assert_int_equal(keller_find_reply(&request, false, heard, count, &span),
                         KELLER_MATCH_FOUND);
        assert_int_equal(span.offset, before);
        assert_int_equal(span.length, length);
        assert_true(keller_find_reply(&request, false, heard, before + length - 1, &span) <
                    KELLER_MATCH_IF_LAST);
        heard[before + random_below(&seed, (uint32_t)length)] ^=
            (uint8_t)(1 << random_below(&seed, 8));
        assert_true(keller_find_reply(&request, false, heard, count, &span) < KELLER_MATCH_IF_LAST);
    }
}

static enum keller_quality judged(struct keller_identity identity, unsigned channel, float value,
                                  uint8_t stat)
{
    return keller_judge(keller_family_of(&identity), channel, value, stat);
}

TEST(stat_bits_spoil_the_channels_that_the_documents_name)
{
    const struct keller_identity old = {5, 20, 5, 50, 10};
    const struct keller_identity ctd = {5, 10, 12, 10, 10};
    assert_int_equal(judged(old, KELLER_P1, 1, 0x02), KELLER_CHANNEL_ERROR);
    assert_int_equal(judged(old, KELLER_TOB1, 20, 0x02), KELLER_GOOD);
    assert_int_equal(judged(old, KELLER_TOB1, 20, 0x80), KELLER_POWER_UP);
    assert_int_equal(judged(old, KELLER_T, 20, 0x40), KELLER_GOOD);
    assert_int_equal(judged(ctd, KELLER_P1, 1, 0x40), KELLER_GOOD);
    assert_int_equal(judged(ctd, KELLER_T, 20, 0x40), KELLER_CHANNEL_ERROR);
    assert_int_equal(judged(ctd, 10, 1, 0x40), KELLER_CHANNEL_ERROR);
    assert_int_equal(judged(ctd, 11, 1, 0x40), KELLER_CHANNEL_ERROR);
    assert_int_equal(judged(old, KELLER_P1, NAN, 0), KELLER_INACTIVE);
    assert_int_equal(judged(old, KELLER_P1, INFINITY, 0x02), KELLER_OVER_RANGE);
    assert_int_equal(judged(old, KELLER_P1, -INFINITY, 0x02), KELLER_UNDER_RANGE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(published_f73_frames_give_the_published_values),
        cmocka_unit_test(published_f3_frame_has_its_crc_the_other_way_round),
        cmocka_unit_test(published_f48_replies_select_their_firmware_limits),
        cmocka_unit_test(f74_gives_a_signed_number_of_pascals),
        cmocka_unit_test(a_reply_to_f170_is_not_taken_for_an_exception),
        cmocka_unit_test(an_f3_exception_with_a_wrong_crc_passes_only_for_early_firmware),
        cmocka_unit_test(any_reply_is_found_amid_noise_but_not_cut_or_with_a_bit_flipped),
        cmocka_unit_test(stat_bits_spoil_the_channels_that_the_documents_name),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
