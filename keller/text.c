#include "keller/text.h"

#include <stdarg.h>
#include <stdio.h>

struct keller_text keller_text_in(char *buffer, size_t size)
{
    buffer[0] = '\0';
    return (struct keller_text){buffer, size, 0};
}

void keller_append(struct keller_text *text, const char *format, ...)
{
    size_t room = text->size - text->length;
    va_list arguments;
    va_start(arguments, format);
    int wanted = vsnprintf(text->chars + text->length, room, format, arguments);
    va_end(arguments);
    if (wanted > 0)
        text->length += (size_t)wanted < room ? (size_t)wanted : room - 1;
}

void keller_append_hex(struct keller_text *text, const uint8_t *bytes, size_t count)
{
    for (size_t i = 0; i < count; i++)
        keller_append(text, i == 0 ? "%02X" : " %02X", bytes[i]);
}

uint32_t keller_hash(const char *chars, size_t length)
{
    uint32_t hash = 2166136261U;
    for (size_t i = 0; i < length; i++)
        hash = (hash ^ (uint8_t)chars[i]) * 16777619U;
    return hash;
}
