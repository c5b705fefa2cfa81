/*
 * Loggers count to 2136. On a 32-bit board only this file may have a 64-bit time_t: elsewhere it
 * would change struct timeval under libraries that were built without.
 */
#ifndef _TIME_BITS
#define _TIME_BITS 64 // NOLINT(bugprone-reserved-identifier,cert-dcl*): glibc's own switch
#endif

#include "keller/calendar.h"

#include "keller/page.h"

#include <stdio.h>
#include <string.h>
#include <time.h>

const char *keller_time_text(int64_t time, char text[KELLER_TIME_TEXT])
{
    _Static_assert(sizeof(time_t) == 8, "a 32-bit machine needs glibc 2.34 or later");
    time_t unix_time = time + KELLER_LOGGER_EPOCH;
    struct tm parts;
    if (!gmtime_r(&unix_time, &parts) || !strftime(text, KELLER_TIME_TEXT, "%FT%T", &parts))
        text[0] = '\0';
    return text;
}

bool keller_time_parse(const char *text, uint32_t *time)
{
    /* musl's strptime() has no %F. */
    static const char *const forms[] = {"%Y-%m-%dT%T", "%Y-%m-%d %T", "%Y-%m-%dT%R", "%Y-%m-%d %R",
                                        "%Y-%m-%d"};
    for (size_t i = 0; i < sizeof forms / sizeof forms[0]; i++) {
        struct tm parts = {0};
        const char *end = strptime(text, forms[i], &parts);
        if (!end || *end != '\0')
            continue;
        /* timegm() turns 30 February into a day in March without a word. */
        int day = parts.tm_mday;
        int64_t seconds = timegm(&parts) - KELLER_LOGGER_EPOCH;
        if (parts.tm_mday != day || seconds < 0 || seconds > UINT32_MAX)
            return false;
        *time = (uint32_t)seconds;
        return true;
    }
    return false;
}

int64_t keller_local_time(bool utc)
{
    time_t now = time(NULL);
    struct tm parts = {0};
    if (!utc)
        localtime_r(&now, &parts);
    return now + parts.tm_gmtoff - KELLER_LOGGER_EPOCH;
}
