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

bool keller_is_refusal(enum keller_status status)
{
    return status == KELLER_NO_FUNCTION || status == KELLER_NO_ITEM || status == KELLER_BAD_VALUE ||
           status == KELLER_UNSUPPORTED;
}

bool keller_is_lost(enum keller_status status)
{
    return status == KELLER_TIMEOUT || status == KELLER_BAD_FRAME || status == KELLER_WRONG_ECHO;
}

bool keller_fail(struct keller_error *error, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(error->text, sizeof error->text, format, arguments);
    va_end(arguments);
    return false;
}
