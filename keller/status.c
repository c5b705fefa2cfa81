#include "keller/status.h"

#include <stdarg.h>
#include <stdio.h>

const char *keller_status_text(enum keller_status status)
{
    static const char *const texts[KELLER_STATUS_COUNT] = {
        [KELLER_OK] = "done",
        [KELLER_NO_FUNCTION] = "the device refuses this function (exception 1)",
        [KELLER_NO_ITEM] = "the device has no such item (exception 2)",
        [KELLER_BAD_VALUE] = "the device rejects the value or the length (exception 3)",
        [KELLER_DEVICE_FAILURE] = "the device failed the operation (exception 4)",
        [KELLER_RESTARTED] = "the device has restarted (exception 32)",
        [KELLER_TIMEOUT] = "no reply (timeout)",
        [KELLER_BAD_FRAME] = "garbled reply (CRC error)",
        [KELLER_WRONG_ECHO] = "the adapter's echo is not as configured",
        [KELLER_OTHER_DEVICE] = "a device with another serial number answers",
        [KELLER_NOT_CONFIRMED] = "the device reads back another value than was written",
        [KELLER_NOT_READY] = "the device is not ready",
        [KELLER_LINE_DOWN] = "the port is not open",
        [KELLER_CANCELLED] = "interrupted",
        [KELLER_BUSY] = "the bus is too busy",
        [KELLER_UNSUPPORTED] = "this kind of device cannot do that",
    };
    return texts[status];
}

enum keller_outcome keller_outcome_of(enum keller_status status)
{
    switch (status) {
    case KELLER_OK:
        return KELLER_DONE;
    case KELLER_NO_FUNCTION:
    case KELLER_NO_ITEM:
    case KELLER_UNSUPPORTED:
        return KELLER_LACKING;
    case KELLER_BAD_VALUE:
    case KELLER_DEVICE_FAILURE:
    case KELLER_NOT_CONFIRMED:
    case KELLER_NOT_READY:
        return KELLER_DECLINED;
    case KELLER_TIMEOUT:
    case KELLER_BAD_FRAME:
    case KELLER_WRONG_ECHO:
        return KELLER_LOST;
    case KELLER_RESTARTED:
    case KELLER_OTHER_DEVICE:
        return KELLER_IN_DOUBT;
    case KELLER_LINE_DOWN:
    case KELLER_CANCELLED:
    case KELLER_BUSY:
    case KELLER_STATUS_COUNT:
        break;
    }
    return KELLER_UNTRIED;
}

bool keller_is_answer(enum keller_status status)
{
    return status <= KELLER_RESTARTED;
}

bool keller_is_exception(enum keller_status status)
{
    return status > KELLER_OK && status < KELLER_RESTARTED;
}

bool keller_is_refusal(enum keller_status status)
{
    return keller_outcome_of(status) == KELLER_LACKING || status == KELLER_BAD_VALUE;
}

bool keller_is_lost(enum keller_status status)
{
    return keller_outcome_of(status) == KELLER_LOST;
}

bool keller_fail(struct keller_error *error, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(error->text, sizeof error->text, format, arguments);
    va_end(arguments);
    return false;
}
