#include "keller/report/report.h"

#include "keller/bytes.h"

#include <stdarg.h>
#include <stdlib.h>

enum {
    GROWTH = 128,
    EXCEPTION_LENGTH = 5,
};

const char *const report_outcome_names[] = {"silence", "garbled", "reply", NULL};
const char *const report_source_names[] = {"device", "simulator", "unconfirmed", NULL};

void report_clear(struct report *report)
{
    free(report->exchanges);
    *report = (struct report){0};
}

struct report_exchange *report_add(struct report *report)
{
    if (report->count == REPORT_MAX_EXCHANGES)
        return NULL;
    if (report->count % GROWTH == 0) {
        void *grown =
            realloc(report->exchanges, (report->count + GROWTH) * sizeof *report->exchanges);
        if (!grown)
            return NULL;
        report->exchanges = grown;
    }
    return memset(&report->exchanges[report->count++], 0, sizeof *report->exchanges);
}

void report_add_untried(struct report *report, const char *format, ...)
{
    char text[REPORT_TEXT_SIZE] = "";
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    for (size_t i = 0; i < report->untried_count; i++)
        if (strcmp(report->untried[i], text) == 0)
            return;
    if (report->untried_count < REPORT_MAX_UNTRIED)
        memcpy(report->untried[report->untried_count++], text, sizeof text);
}

enum keller_dialect report_dialect(uint8_t function)
{
    return function == KELLER_F3_READ_REGISTERS ? KELLER_MODBUS : KELLER_NATIVE;
}

bool report_is_read(uint8_t function)
{
    const struct keller_function_info *info = keller_function_info(function);
    return function == KELLER_F3_READ_REGISTERS || (info && !info->changes_device);
}

const uint8_t *report_data(const struct report_exchange *exchange)
{
    bool agrees =
        exchange && exchange->outcome == REPORT_REPLY && exchange->reply[1] == exchange->request[1];
    return agrees ? exchange->reply + 2 : NULL;
}

int report_exception(const struct report_exchange *exchange)
{
    if (!exchange || exchange->reply_length != EXCEPTION_LENGTH ||
        exchange->reply[0] != exchange->request[0] ||
        exchange->reply[1] != (exchange->request[1] | 0x80))
        return REPORT_NO_EXCEPTION;
    bool counts =
        exchange->outcome == REPORT_REPLY || exchange->request[1] == KELLER_F3_READ_REGISTERS;
    return counts ? exchange->reply[2] : REPORT_NO_EXCEPTION;
}

static int weight_of(const struct report_exchange *exchange)
{
    int exception = report_exception(exchange);
    if (report_data(exchange))
        return 5;
    /* A restart says nothing about the request that met it. */
    if (exception == 32)
        return 0;
    if (exception != REPORT_NO_EXCEPTION)
        return exchange->outcome == REPORT_REPLY ? 4 : 3;
    return exchange->outcome == REPORT_GARBLED ? 2 : 1;
}

static const struct report_exchange *more_telling(const struct report_exchange *earlier,
                                                  const struct report_exchange *later)
{
    return earlier && weight_of(earlier) > weight_of(later) ? earlier : later;
}

const struct report_exchange *report_find(const struct report *report, uint8_t function,
                                          const uint8_t *data, size_t length)
{
    const struct report_exchange *best = NULL;
    for (size_t i = 0; i < report->count; i++) {
        const struct report_exchange *exchange = &report->exchanges[i];
        if (exchange->request[1] == function &&
            exchange->request_length == length + KELLER_FRAME_OVERHEAD &&
            memcmp(exchange->request + 2, data, length) == 0)
            best = more_telling(best, exchange);
    }
    return best;
}

static bool asks_for_signature(const struct report_exchange *exchange)
{
    return exchange->request[1] == KELLER_F73_READ_CHANNEL &&
           exchange->request[2] == REPORT_SIGNATURE_CHANNEL;
}

const struct report_exchange *report_find_any(const struct report *report, uint8_t function)
{
    const struct report_exchange *best = NULL;
    for (size_t i = 0; i < report->count; i++)
        if (report->exchanges[i].request[1] == function &&
            !asks_for_signature(&report->exchanges[i]))
            best = more_telling(best, &report->exchanges[i]);
    return best;
}

const struct report_exchange *report_find_item(const struct report *report, uint8_t function,
                                               unsigned number)
{
    /* F0 takes four parameters that mean nothing. */
    const uint8_t data[5] = {(uint8_t)number};
    return report_find(report, function, data, function == KELLER_F0_READ_CTD ? 5 : 1);
}

const struct report_exchange *report_find_registers(const struct report *report, unsigned first,
                                                    unsigned count)
{
    uint8_t data[4];
    keller_put16(data, first);
    keller_put16(data + 2, count);
    return report_find(report, KELLER_F3_READ_REGISTERS, data, sizeof data);
}

unsigned report_most_registers(const struct report *report)
{
    unsigned most = 0;
    for (size_t i = 0; i < report->count; i++) {
        const struct report_exchange *exchange = &report->exchanges[i];
        if (exchange->request[1] == KELLER_F3_READ_REGISTERS && report_data(exchange) &&
            keller_get16(exchange->request + 4) > most)
            most = keller_get16(exchange->request + 4);
    }
    return most;
}

struct keller_identity report_identity(const struct report *report)
{
    return keller_identity_from(report_data(report_find_any(report, KELLER_F48_INITIALISE)));
}

uint32_t report_serial(const struct report *report)
{
    const uint8_t *data = report_data(report_find_any(report, KELLER_F69_READ_SERIAL));
    return data ? keller_get32(data) : 0;
}

enum report_source report_source(const struct report *report)
{
    const struct report_exchange *exchange =
        report_find_item(report, KELLER_F73_READ_CHANNEL, REPORT_SIGNATURE_CHANNEL);
    if (!exchange || exchange->outcome != REPORT_REPLY)
        return REPORT_UNCONFIRMED;
    const uint8_t *data = report_data(exchange);
    return data && memcmp(data, REPORT_SIGNATURE, strlen(REPORT_SIGNATURE)) == 0
               ? REPORT_OF_SIMULATOR
               : REPORT_OF_DEVICE;
}
