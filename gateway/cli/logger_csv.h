/* Downloaded pages as CSV. docs/logger.md describes the format, which users' files depend on. */
#ifndef GATEWAY_CLI_LOGGER_CSV_H
#define GATEWAY_CLI_LOGGER_CSV_H

#include "keller/family.h"
#include "keller/page.h"
#include "keller/text.h"

#include <stdio.h>

struct downloaded_page {
    unsigned record; /* counted from 1, oldest first */
    uint16_t number;
    bool is_left_out;
    uint8_t bytes[KELLER_PAGE_SIZE];
};

/* `pages` are oldest first. Entries before `since` are left out. Returns the number of rows. */
size_t write_logger_csv(const struct keller_family *family, const struct downloaded_page *pages,
                        size_t count, int64_t since, FILE *output);

/* ASCII as it is, the upper half as Latin-1, and a control character as \x1B. */
void append_logger_character(struct keller_text *text, uint8_t character);

#endif
