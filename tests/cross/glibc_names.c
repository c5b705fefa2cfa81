/*
 * Debian has our other libraries for glibc only. These are the names that they use and musl lacks:
 * with them they load into a program that is built for musl, and run on musl.
 */
#undef _FORTIFY_SOURCE

#include <fcntl.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#pragma GCC diagnostic ignored "-Wformat-nonliteral"
#pragma GCC diagnostic ignored "-Wmissing-prototypes"
#pragma GCC diagnostic ignored "-Wunused-parameter"

// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl*,misc-unused-parameters,readability-inconsistent-*)

#define RETURN_WITH_ARGUMENTS(call)                                                                \
    va_list arguments;                                                                             \
    va_start(arguments, format);                                                                   \
    int length = call;                                                                             \
    va_end(arguments);                                                                             \
    return length

int __printf_chk(int flag, const char *format, ...)
{
    RETURN_WITH_ARGUMENTS(vprintf(format, arguments));
}

int __fprintf_chk(FILE *stream, int flag, const char *format, ...)
{
    RETURN_WITH_ARGUMENTS(vfprintf(stream, format, arguments));
}

int __snprintf_chk(char *text, size_t size, int flag, size_t room, const char *format, ...)
{
    RETURN_WITH_ARGUMENTS(vsnprintf(text, size, format, arguments));
}

int __vfprintf_chk(FILE *stream, int flag, const char *format, va_list arguments)
{
    return vfprintf(stream, format, arguments);
}

int __vsnprintf_chk(char *text, size_t size, int flag, size_t room, const char *format,
                    va_list arguments)
{
    return vsnprintf(text, size, format, arguments);
}

void *__memcpy_chk(void *to, const void *from, size_t size, size_t room)
{
    return memcpy(to, from, size);
}

char *__strncpy_chk(char *to, const char *from, size_t size, size_t room)
{
    return strncpy(to, from, size);
}

char *__strcat_chk(char *to, const char *from, size_t room)
{
    return strncat(to, from, room - strlen(to) - 1);
}

long __fdelt_chk(long fd)
{
    return fd / (8 * (long)sizeof(long));
}

int __open_2(const char *path, int flags)
{
    return open(path, flags);
}

void __longjmp_chk(sigjmp_buf place, int value)
{
    siglongjmp(place, value);
}

void arc4random_buf(void *bytes, size_t count)
{
    if (getrandom(bytes, count, 0) != (ssize_t)count)
        abort();
}

uint32_t arc4random(void)
{
    uint32_t number;
    arc4random_buf(&number, sizeof number);
    return number;
}

// NOLINTEND(bugprone-reserved-identifier,cert-dcl*,misc-unused-parameters,readability-inconsistent-*)
