#include "keller/sim/model.h"

#include "keller/bytes.h"

#include <strings.h>

// clang-format off
static const struct keller_range f3_from_2_40[] = {{0x0000, 0x000C}, {0x0010, 0x0016}, {0, 0}};
static const struct keller_range f3_from_10_40[] = {
    {0x0000, 0x000C}, {0x0100, 0x0108}, {0x0200, 0x020E}, {0x0300, 0x03E0}, {0, 0}};
static const struct keller_range f3_from_12_28[] = {
    {0x0000, 0x000C}, {0x0010, 0x0016}, {0x0020, 0x002C}, {0x0100, 0x0108}, {0x0200, 0x0210},
    {0x0300, 0x03E0}, {0, 0}};
static const struct keller_range f3_of_x2[] = {
    {0x0000, 0x000C}, {0x0010, 0x0016}, {0x0020, 0x002C}, {0x0100, 0x0110}, {0x0200, 0x0210},
    {0x0211, 0x0212}, {0x0213, 0x0217}, {0x0223, 0x0224}, {0x0250, 0x0258}, {0x0300, 0x03EE},
    {0, 0}};
static const struct keller_range f3_of_x2p[] = {
    {0x0000, 0x000C}, {0x0010, 0x0016}, {0x0020, 0x002C}, {0x0100, 0x010C}, {0x0200, 0x0210},
    {0x0215, 0x0217}, {0x0250, 0x0258}, {0x0300, 0x03DC}, {0x03F0, 0x03FC}, {0x3000, 0x3020},
    {0x3200, 0x3218}, {0x4000, 0x4002}, {0x4010, 0x4090}, {0, 0}};

#define BYTE(number) (UINT64_C(1) << (number))
#define BYTES(first, last) (BYTE((last) + 1) - BYTE(first))

#define X2(extra) \
    .traits = SIM_F30 | SIM_F32 | SIM_F74 | SIM_F100 | SIM_F101 | SIM_F33_ONLY | SIM_MARKS | \
              SIM_SETPOINT | SIM_RESTARTS_ON_UART | (extra), \
    .t1_us = {4000, 2200}, .gap_us = {3500, 1800}

#define X2P \
    X2(SIM_ANALOGUE_OUTPUT), .last_channel = 5, .last_coefficient = 156, .last_config_byte = 26, \
    .missing_bytes = BYTE(3) | BYTES(5, 6) | BYTE(8) | BYTES(15, 24), .zero_commands = 0x3FCF, \
    .f3_limit = 120, .f3_registers = f3_of_x2p

#define SERIES30(extra) \
    .traits = SIM_F30 | SIM_F100 | SIM_F101 | SIM_SETPOINT | SIM_ANALOGUE_OUTPUT | (extra), \
    .last_channel = 5, .last_coefficient = 111, .zero_commands = 0x00CF, \
    .t1_us = {2000, 1300}, .gap_us = {1500, 500}

#define DCX(extra) \
    .traits = SIM_F30 | SIM_F100 | SIM_SETPOINT | SIM_SLEEPS | (extra), \
    .last_coefficient = 111, .zero_commands = 0x000F, .t1_us = {4000, 4000}, .gap_us = {1000, 1000}

static const struct sim_model models[] = {
    {"5.1", "Series 30 of 1999; negates the zeroing setpoint", {5, 1, 2, 27, 10},
     .traits = SIM_F30 | SIM_F100 | SIM_F101 | SIM_SETPOINT | SIM_NEGATED_SETPOINT |
               SIM_ANALOGUE_OUTPUT | SIM_LAZY_OUTPUT,
     .last_channel = 5, .last_coefficient = 95, .zero_commands = 0x001F,
     .t1_us = {4000, 4000}, .gap_us = {1500, 500}},
    {"5.20-2.10", "Series 30 without F3 and F32", {5, 20, 2, 10, 10}, SERIES30(0)},
    {"5.20-3.50", "Series 30 with early F3, without pressure filters", {5, 20, 3, 50, 10},
     SERIES30(0), .f3_limit = 2, .f3_registers = f3_from_2_40},
    {"5.20-5.30", "Series 30 with early F3, without F32", {5, 20, 5, 30, 10}, SERIES30(0),
     .f3_limit = 2, .f3_registers = f3_from_2_40},
    {"5.20-5.50", "Series 30 with early F3 and F32", {5, 20, 5, 50, 10}, SERIES30(SIM_F32 | SIM_F74),
     .last_config_byte = 13, .f3_limit = 2, .f3_registers = f3_from_2_40},
    {"5.20-10.40", "Series 30, F3 without integers", {5, 20, 10, 40, 13},
     SERIES30(SIM_F32 | SIM_F74 | SIM_MARKS), .missing_bytes = BYTE(5),
     .last_config_byte = 13, .f3_limit = 4, .f3_registers = f3_from_10_40},
    {"5.20", "Series 30, firmware 12.28", {5, 20, 12, 28, 13}, SERIES30(SIM_F32 | SIM_F74 | SIM_MARKS),
     .missing_bytes = BYTE(5), .locked_bytes = BYTE(9),
     .last_config_byte = 14, .f3_limit = 4, .f3_registers = f3_from_12_28},
    {"5.21", "X2 with conductivity", {5, 21, 17, 50, 100}, X2(SIM_CONDUCTIVITY),
     .last_channel = 11, .last_coefficient = 127, .last_config_byte = 33, .zero_commands = 0x3F0F,
     .missing_bytes = BYTES(2, 3) | BYTES(5, 6) | BYTES(8, 9) | BYTE(11) | BYTES(16, 24) |
                      BYTE(27) | BYTES(29, 30),
     .locked_bytes = BYTE(33), .f3_limit = 40, .f3_registers = f3_of_x2},
    {"5.23", "another X2P, guessed from 5.24", {5, 23, 20, 46, 255}, X2P},
    {"5.24", "X2P", {5, 24, 20, 46, 255}, X2P},
    {"dcx-2.35", "DCX logger with 2048 pages and a 16-bit interval", {5, 5, 2, 35, 10}, DCX(0),
     .last_channel = 5, .pages = 2048},
    {"dcx", "DCX logger", {5, 5, 10, 20, 10}, DCX(0), .last_channel = 5, .pages = 4096},
    {"dcx-ctd", "DCX logger with conductivity", {5, 10, 12, 10, 10}, DCX(SIM_CTD),
     .last_channel = 11, .pages = 4096},
    {"lex", "LEX manometer", {10, 5, 8, 12, 10},
     .traits = SIM_F30 | SIM_F100 | SIM_SETPOINT | SIM_MIN_MAX,
     .last_channel = 7, .last_coefficient = 116, .zero_commands = 0x002F,
     .t1_us = {10000, 10000}, .gap_us = {2000, 2000}},
    {"leo-record", "LEO Record manometer with logger", {10, 2, 9, 5, 10}, DCX(0),
     .last_channel = 5, .pages = 4096},
    {"leo3", "Leo3 manometer", {7, 1, 6, 15, 10},
     .traits = SIM_MUTE_F66, .last_channel = 5, .zero_commands = 0x000F,
     .t1_us = {5000, 5000}, .gap_us = {1500, 500}},
    {"leo1", "LEO 1 manometer, guessed: channels and zeroing only", {7, 0, 6, 15, 10},
     .traits = SIM_MIN_MAX, .last_channel = 7, .zero_commands = 0x000F,
     .t1_us = {5000, 5000}, .gap_us = {1500, 500}},
    {"leo5", "LEO 5 manometer with logger, guessed from the DCX", {30, 1, 19, 7, 20}, DCX(SIM_MARKS),
     .last_channel = 5, .pages = 4096},
    {"arc1", "ARC1 remote logger, guessed from the DCX", {9, 20, 19, 7, 20},
     .traits = SIM_F30 | SIM_MARKS, .last_channel = 14, .last_coefficient = 111, .pages = 4096,
     .t1_us = {4000, 4000}, .gap_us = {1000, 1000}},
    {"unknown", "a class that no document describes", {99, 1, 19, 7, 20},
     .traits = SIM_F30 | SIM_MARKS, .last_channel = 7, .last_coefficient = 99,
     .zero_commands = 0x0003, .t1_us = {3000, 3000}, .gap_us = {1500, 500}},
    {"modbus", "another maker's RTU device: 100 registers, n holds 1000 + n", {0, 0, 0, 0, 0},
     .traits = SIM_FOREIGN, .t1_us = {4000, 2000}, .gap_us = {3600, 1750}},
};
// clang-format on

const struct sim_model *sim_model_at(size_t index)
{
    return index < KELLER_COUNT(models) ? &models[index] : NULL;
}

const struct sim_model *sim_model_named(const char *name)
{
    for (size_t i = 0; i < KELLER_COUNT(models); i++)
        if (strcasecmp(name, models[i].name) == 0)
            return &models[i];
    return NULL;
}
