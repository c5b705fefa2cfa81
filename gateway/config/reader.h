/* Reads sections and keys, each by itself. */
#ifndef GATEWAY_CONFIG_READER_H
#define GATEWAY_CONFIG_READER_H

#include "gateway/config/config.h"

/* `text` comes from plain_text_of(), and is changed. Adds to `config` whatever it can. */
void read_sections(char *text, struct config *config, struct config_problems *problems);

/* Writes a name or a value so that it reads back the same. */
void print_quoted(const char *text, FILE *output);

#endif
