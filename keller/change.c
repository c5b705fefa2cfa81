#include "keller/change.h"

#include "keller/bytes.h"

#include <math.h>

enum {
    UPDATE_DAC = 4,
    CH0_LINE_PRESSURE = 13,
};

/* The oldest devices store floats in a format of their own, which can cost the last bits. */
#define STORAGE_TOLERANCE 1e-6F

const struct keller_zero_command *keller_zero_command(unsigned command)
{
    static const struct keller_zero_command commands[KELLER_ZERO_COMMANDS] = {
        {"zero_P1", KELLER_P1, true},     {"reset_P1", KELLER_P1, false},
        {"zero_P2", KELLER_P2, true},     {"reset_P2", KELLER_P2, false},
        {"update_output", -1, false},     {"reset_min_max", -1, false},
        {"zero_CH0", KELLER_CH0, true},   {"reset_CH0", KELLER_CH0, false},
        {"zero_T", KELLER_T, true},       {"reset_T", KELLER_T, false},
        {"zero_TOB1", KELLER_TOB1, true}, {"reset_TOB1", KELLER_TOB1, false},
        {"zero_TOB2", KELLER_TOB2, true}, {"reset_TOB2", KELLER_TOB2, false},
    };
    return &commands[command];
}

bool keller_can_write_coefficient(const struct keller_family *family, unsigned number)
{
    return keller_in_ranges(family->writable_coefficients, number);
}

bool keller_can_write_setting(const struct keller_family *family, unsigned number)
{
    return keller_in_ranges(family->writable_config_bytes, number);
}

bool keller_can_zero(const struct keller_family *family, unsigned command)
{
    return command < KELLER_ZERO_COMMANDS && (family->zero_commands >> command & 1);
}

/* NULL if some firmware takes the value. */
static const char *objection_of_any_firmware(unsigned number, unsigned value)
{
    static const char gap[] = "an inter-frame time can be raised from the factory's, 35 at 9600 "
                              "baud and 18 at 115200, up to 255";
    static const struct {
        uint8_t number;
        uint8_t lowest;
        uint8_t highest;
        uint8_t bits; /* that may be set */
        const char *objection;
    } limits[] = {
        {KELLER_CFG_CH0, 0, 15, 0xFF, "the modes of CH0 end at 15"},
        {KELLER_FILTER, 0, 0x7F, 0x7F, "FILTER has only bits 0 to 6"},
        {KELLER_DAC, 0, 0x13, 0x13, "DAC has only bits 0, 1 and 4"},
        {KELLER_UART, 0, 0x71, 0x71, "UART has only bits 0 and 4 to 6"},
        {KELLER_SPS, 5, 7, 0xFF, "SPS is 5, 6 or 7, for 120, 240 or 480 samples a second"},
        {KELLER_GAP_AT_9600, 35, 0xFF, 0xFF, gap},
        {KELLER_GAP_AT_115200, 18, 0xFF, 0xFF, gap},
        {KELLER_CON_ON, 0, 1, 0xFF, "CON_ON is 0 or 1"},
        {KELLER_CON_RANGE, 1, 4, 0xFF, "the conductivity range is 1 to 4"},
        {KELLER_CON_TEMP_COMP, 1, 3, 0xFF, "the conductivity's compensation is 1 to 3"},
    };
    if (number == KELLER_CFG_CH0 && value == CH0_LINE_PRESSURE)
        return "mode 13 of CH0 needs parameters that only the factory can set";
    for (size_t i = 0; i < KELLER_COUNT(limits); i++)
        if (limits[i].number == number && (value < limits[i].lowest || value > limits[i].highest ||
                                           (value & ~(unsigned)limits[i].bits) != 0))
            return limits[i].objection;
    return value > UINT8_MAX ? "a configuration byte ends at 255" : NULL;
}

bool keller_is_valid_setting(unsigned number, unsigned value)
{
    return !objection_of_any_firmware(number, value);
}

static const char *objection_to_bits(unsigned number, unsigned bits)
{
    static const struct {
        uint8_t number;
        uint8_t bits;
        const char *objection;
    } fields[] = {
        {KELLER_CNT_TCOMP, 0xF0, "this firmware has no low-pass filter; it came with 5.20-5.50"},
        {KELLER_CNT_TCOMP, 0x0F, "only a 5.20 has a compensation interval, in bits 0 to 3"},
        {KELLER_FILTER, 0x01, "this firmware has no adaptive filter; it came with 5.20-5.50"},
        {KELLER_FILTER, 0x1C, "only a 5.20 has oversampling, in bits 2 to 4"},
        {KELLER_FILTER, 0x60, "only a 5.20 has averaging, in bits 5 and 6"},
        {KELLER_DAC, 0xEF, "only bit 4 of DAC may change; the others tell what hardware it has"},
        {KELLER_UART, 0x40, "only a 5.21 or 5.24 can have two stop bits"},
    };
    for (size_t i = 0; i < KELLER_COUNT(fields); i++)
        if (fields[i].number == number && (fields[i].bits & bits))
            return fields[i].objection;
    return "it would change bits that KELLER does not define";
}

const char *keller_setting_objection(const struct keller_family *family, unsigned number,
                                     unsigned old_value, unsigned value)
{
    const char *objection = objection_of_any_firmware(number, value);
    if (objection)
        return objection;
    if (number == KELLER_CFG_CH0 && !(family->ch0_modes >> value & 1))
        return "this firmware has no such mode of CH0: with 5.20-10.40, modes 7 to 10 ended and 14 "
               "and 15 began";
    unsigned forbidden =
        number < KELLER_CONFIG_BYTES ? (old_value ^ value) & family->fixed_bits[number] : 0;
    return forbidden ? objection_to_bits(number, forbidden) : NULL;
}

const char *keller_coefficient_objection(const struct keller_family *family, unsigned number,
                                         float value)
{
    if (!isfinite(value))
        return "the value is NaN or infinite";
    bool scales_ch0 =
        (number == KELLER_CH0_OFFSET && value != 0) || (number == KELLER_CH0_GAIN && value != 1);
    return scales_ch0 && (family->features & KELLER_CH0_IS_UNSCALABLE)
               ? "on firmware 10.40, CH0_offset must stay 0 and CH0_gain 1"
               : NULL;
}

bool keller_is_stored_as(float value, float stored)
{
    return fabsf(stored - value) <= fabsf(value) * STORAGE_TOLERANCE;
}

static enum keller_status store_coefficient(struct keller_device *device, unsigned number,
                                            float value, float *stored)
{
    struct keller_reply reply;
    uint8_t data[5] = {(uint8_t)number};
    keller_put_float(data + 1, value);
    for (unsigned retries = device->retries;; retries--) {
        enum keller_status sent =
            keller_call(device, KELLER_F31_WRITE_COEFFICIENT, data, sizeof data, &reply);
        if (sent != KELLER_OK && !keller_is_lost(sent))
            return sent;
        enum keller_status status = keller_read_coefficient(device, number, stored);
        if (status != KELLER_OK || keller_is_stored_as(value, *stored))
            return status;
        if (sent == KELLER_OK || retries == 0)
            return sent == KELLER_OK ? KELLER_NOT_CONFIRMED : sent;
    }
}

enum keller_status keller_write_coefficient(struct keller_device *device, unsigned number,
                                            float value, float *stored)
{
    if (!keller_can_write_coefficient(device->family, number) ||
        keller_coefficient_objection(device->family, number, value))
        return KELLER_UNSUPPORTED;
    enum keller_status status = store_coefficient(device, number, value, stored);
    if (status == KELLER_OK && (device->features & KELLER_NEEDS_DAC_UPDATE) &&
        (number == KELLER_DAC_OFFSET || number == KELLER_DAC_GAIN)) {
        /* Unlike zeroing, this does no harm twice. */
        unsigned retries = device->retries;
        do {
            status = keller_zero(device, UPDATE_DAC, 0);
        } while (keller_is_lost(status) && retries-- > 0);
    }
    return status;
}

/* The bytes that one F33 or F101 replaces, so that they can be read before and after. */
struct config_cell {
    bool is_index;
    uint8_t frame[1 + KELLER_INDEX_SIZE]; /* number or index, then the contents */
};

static enum keller_status read_cell(struct keller_device *device, struct config_cell *cell)
{
    return cell->is_index ? keller_read_config_index(device, cell->frame[0], cell->frame + 1)
                          : keller_read_config_byte(device, cell->frame[0], cell->frame + 1);
}

static enum keller_status write_cell(struct keller_device *device, const struct config_cell *cell)
{
    struct keller_reply reply;
    return cell->is_index ? keller_call(device, KELLER_F101_WRITE_INDEX, cell->frame,
                                        sizeof cell->frame, &reply)
                          : keller_call(device, KELLER_F33_WRITE_BYTE, cell->frame, 2, &reply);
}

/* Reads the cell that holds the byte, and puts the new value into it. */
static enum keller_status prepare_cell(struct keller_device *device, unsigned number, uint8_t value,
                                       struct config_cell *cell)
{
    *cell = (struct config_cell){.frame = {(uint8_t)number}};
    struct keller_index_place place = {0, 0};
    enum keller_status status = read_cell(device, cell);
    if (!(device->features & KELLER_HAS_CONFIG_BYTES) && (device->features & KELLER_TAKES_F101) &&
        keller_place_of_byte(number, &place)) {
        /* F101 replaces five bytes, and a wrong one can damage the device. */
        *cell = (struct config_cell){.is_index = true, .frame = {place.index}};
        status = read_cell(device, cell);
    }
    uint8_t *byte = &cell->frame[1 + place.parameter];
    if (status == KELLER_OK && keller_setting_objection(device->family, number, *byte, value))
        return KELLER_UNSUPPORTED;
    *byte = value;
    return status;
}

enum keller_status keller_write_setting(struct keller_device *device, unsigned number,
                                        uint8_t value)
{
    if (!keller_can_write_setting(device->family, number) ||
        keller_setting_objection(device->family, number, value, value))
        return KELLER_UNSUPPORTED;
    struct config_cell wanted;
    enum keller_status status = prepare_cell(device, number, value, &wanted);
    if (status != KELLER_OK)
        return status;
    for (unsigned retries = device->retries;; retries--) {
        enum keller_status sent = write_cell(device, &wanted);
        if (number == KELLER_UART || (sent != KELLER_OK && !keller_is_lost(sent)))
            return sent;
        struct config_cell found = wanted;
        status = read_cell(device, &found);
        if (status != KELLER_OK || memcmp(found.frame, wanted.frame, sizeof found.frame) == 0)
            return status;
        if (sent == KELLER_OK || retries == 0)
            return sent == KELLER_OK ? KELLER_NOT_CONFIRMED : sent;
    }
}

enum keller_status keller_zero(struct keller_device *device, unsigned command, float setpoint)
{
    if (!keller_can_zero(device->family, command) || !isfinite(setpoint))
        return KELLER_UNSUPPORTED;
    struct keller_reply reply;
    uint8_t data[5] = {(uint8_t)command};
    if (setpoint == 0 || !keller_zero_command(command)->takes_setpoint)
        return keller_call(device, KELLER_F95_ZERO, data, 1, &reply);
    /* At the modem address a frame ends by its length, which for F95 is the short one. */
    if (!(device->features & KELLER_HAS_SETPOINT) || device->address == KELLER_MODEM_ADDRESS)
        return KELLER_UNSUPPORTED;
    keller_put_float(data + 1, device->features & KELLER_NEGATES_SETPOINT ? -setpoint : setpoint);
    return keller_call(device, KELLER_F95_ZERO, data, sizeof data, &reply);
}

enum keller_status keller_set_address(struct keller_device *device, uint8_t address)
{
    if (address == 0 || address > KELLER_LAST_BUS_ADDRESS)
        return KELLER_UNSUPPORTED;
    /* The reply proves little: a Leo3 puts 0 into it. Finding the device again does. */
    struct keller_reply reply;
    enum keller_status status = keller_call(device, KELLER_F66_SET_ADDRESS, &address, 1, &reply);
    if (status != KELLER_OK && (!keller_is_lost(status) || reply.is_unsent))
        return status;
    struct keller_device moved = *device;
    moved.address = address;
    status = keller_identify(&moved);
    if (status != KELLER_OK)
        return status;
    if (moved.serial != device->serial)
        return KELLER_OTHER_DEVICE;
    *device = moved;
    return KELLER_OK;
}
