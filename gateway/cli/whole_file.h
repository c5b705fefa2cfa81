/* A file that appears under its name complete, or not at all. */
#ifndef GATEWAY_CLI_WHOLE_FILE_H
#define GATEWAY_CLI_WHOLE_FILE_H

#include <limits.h>
#include <stdbool.h>
#include <stdio.h>

struct whole_file {
    FILE *stream;
    char path[PATH_MAX];
    char temporary[PATH_MAX + 16]; /* "" for stdout, a pipe or a device */
};

/* NULL or "-" is stdout. These three return false after failure(). */
bool whole_file_open(struct whole_file *file, const char *path);
bool whole_file_finish(struct whole_file *file);

/* Tries everything short of writing, so that a long job does not fail at its very end. */
bool whole_file_is_possible(const char *path);

#endif
