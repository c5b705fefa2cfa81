/* Logger time: seconds since 2000-01-01 00:00, on a clock that knows no time zone. */
#ifndef KELLER_CALENDAR_H
#define KELLER_CALENDAR_H

#include <stdbool.h>
#include <stdint.h>

enum {
    KELLER_TIME_TEXT = 32
};

/* Writes "2020-08-10T10:15:19" and returns `text`. Good beyond 2038 on 32-bit machines too. */
const char *keller_time_text(int64_t time, char text[KELLER_TIME_TEXT]);

/* Takes that form, with a space for the T, without seconds, or a date alone. Years 2000 to 2135. */
bool keller_time_parse(const char *text, uint32_t *time);

/* What a logger set to this machine's local time, or to UTC, shows now. */
int64_t keller_local_time(bool utc);

#endif
