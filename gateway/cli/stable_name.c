#include "gateway/cli/stable_name.h"

#include <glob.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

bool find_stable_name(const char *port, char *name, size_t size)
{
    struct stat node;
    if (stat(port, &node) != 0 || !S_ISCHR(node.st_mode))
        return false;
    glob_t links = {0};
    bool is_found = false;
    glob("/dev/serial/by-id/*", 0, NULL, &links);
    for (size_t i = 0; i < links.gl_pathc && !is_found; i++) {
        struct stat target;
        is_found = stat(links.gl_pathv[i], &target) == 0 && target.st_rdev == node.st_rdev &&
                   strlen(links.gl_pathv[i]) < size;
        if (is_found)
            snprintf(name, size, "%s", links.gl_pathv[i]);
    }
    globfree(&links);
    return is_found;
}
