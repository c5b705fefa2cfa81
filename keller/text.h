/* Builds a string piece by piece in a fixed buffer. What does not fit is cut off. */
#ifndef KELLER_TEXT_H
#define KELLER_TEXT_H

#include <stddef.h>
#include <stdint.h>

struct keller_text {
    char *chars;
    size_t size;
    size_t length;
};

/* Starts an empty string in `buffer`. */
struct keller_text keller_text_in(char *buffer, size_t size);

void keller_append(struct keller_text *text, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* FNV-1a. */
uint32_t keller_hash(const char *chars, size_t length);

/* As "01 49 01". */
void keller_append_hex(struct keller_text *text, const uint8_t *bytes, size_t count);

#endif
