#include "gateway/cli/output.h"

#include "keller/clock.h"

#include <string.h>
#include <unistd.h>

enum {
    BAR_WIDTH = 24
};

void print_report(const struct invocation *invocation, json_t *report,
                  void (*print_text)(const json_t *report))
{
    if (option(invocation, "json")) {
        json_dumpf(report, stdout, JSON_STYLE);
        putchar('\n');
    } else {
        print_text(report);
    }
    fflush(stdout);
    json_decref(report);
}

const char *text_in(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

double number_in(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

long long integer_in(const json_t *object, const char *key)
{
    return json_integer_value(json_object_get(object, key));
}

void print_reading(const json_t *channel)
{
    if (json_is_null(json_object_get(channel, "value")))
        printf("%s", text_in(channel, "quality"));
    else
        printf("%.7g %s", number_in(channel, "value"), text_in(channel, "unit"));
}

void print_joined(const json_t *list)
{
    for (size_t i = 0; i < json_array_size(list); i++)
        printf("%s%s", i > 0 ? ", " : "", json_string_value(json_array_get(list, i)));
}

void print_csv_text(const char *text, FILE *output)
{
    char first = text[strspn(text, " ")];
    bool looks_like_formula = first != '\0' && strchr("=+-@\t\r", first);
    /* Where lists are separated by semicolons, a spreadsheet would split the cell there. */
    bool needs_quotes = looks_like_formula || strpbrk(text, ",;\"\r\n");
    fprintf(output, "%s%s", needs_quotes ? "\"" : "", looks_like_formula ? "'" : "");
    for (; *text != '\0'; text++)
        fprintf(output, "%s%c", *text == '"' ? "\"" : "", *text);
    fputs(needs_quotes ? "\"" : "", output);
}

void print_problems(const struct config_problems *problems, const char *path)
{
    for (size_t i = 0; i < problems_kept(problems); i++) {
        char line[8192];
        struct keller_text text = keller_text_in(line, sizeof line);
        problem_print(problems, i, path, &text);
        fprintf(stderr, "%s\n", line);
    }
}

struct config *load_config(const char *path)
{
    struct config_problems problems;
    struct config *config = config_load(path, &problems);
    print_problems(&problems, path);
    return config;
}

struct progress progress_start(const char *title, size_t total)
{
    return (struct progress){title, total, keller_now(), 0};
}

void progress_show(struct progress *progress, size_t done)
{
    bool is_terminal = isatty(STDERR_FILENO);
    int64_t now = keller_now();
    if (done == 0 || done > progress->total ||
        (done < progress->total &&
         now - progress->shown_at < (is_terminal ? 100 * KELLER_MS : 5 * KELLER_SECOND)))
        return;
    progress->shown_at = now;
    int64_t left = (now - progress->started_at) / (int64_t)done *
                   (int64_t)(progress->total - done) / KELLER_SECOND;
    char bar[BAR_WIDTH + 1] = "";
    memset(bar, '#', done * BAR_WIDTH / progress->total);
    fprintf(stderr, "%s%s [%-*s] %zu/%zu, %d:%02d left%s", is_terminal ? "\r" : "", progress->title,
            BAR_WIDTH, bar, done, progress->total, (int)(left / 60), (int)(left % 60),
            is_terminal ? "\033[K" : "\n");
}

void progress_clear(void)
{
    if (isatty(STDERR_FILENO))
        fputs("\r\033[K", stderr);
}
