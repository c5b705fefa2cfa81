/* Ways to report that several commands share. */
#ifndef GATEWAY_CLI_OUTPUT_H
#define GATEWAY_CLI_OUTPUT_H

#include "gateway/cli/command.h"
#include "gateway/config/config.h"
#include "gateway/json.h"

/* Takes over `report`: prints it on one line with --json, and else through `print_text`. */
void print_report(const struct invocation *invocation, json_t *report,
                  void (*print_text)(const json_t *report));

/* For print_text functions: "" and 0 where the report has no such member. */
const char *text_in(const json_t *object, const char *key);
double number_in(const json_t *object, const char *key);
long long integer_in(const json_t *object, const char *key);

/* A json_channel(): its value and unit, or why it has none. */
void print_reading(const json_t *channel);

/* The strings of a list, with commas between. */
void print_joined(const json_t *list);

/* A CSV cell that no spreadsheet takes for a formula. */
void print_csv_text(const char *text, FILE *output);

/* Prints every problem to stderr, and returns NULL, if there is any. */
struct config *load_config(const char *path);
void print_problems(const struct config_problems *problems, const char *path);

/* On stderr: a bar on a terminal, and elsewhere a line now and then. */
struct progress {
    const char *title;
    size_t total;
    int64_t started_at;
    int64_t shown_at;
};

struct progress progress_start(const char *title, size_t total);
void progress_show(struct progress *progress, size_t done);

/* Clears the bar, so that something else can be printed. */
void progress_clear(void);

#endif
