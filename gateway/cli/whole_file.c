#include "gateway/cli/whole_file.h"

#include "gateway/cli/command.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static bool cannot_write(const char *path)
{
    failure("cannot write %s: %s", path, strerror(errno));
    return false;
}

static mode_t usual_mode(void)
{
    mode_t mask = umask(0);
    umask(mask);
    return 0666 & ~mask;
}

static bool is_special(const char *path)
{
    struct stat existing;
    return stat(path, &existing) == 0 && !S_ISREG(existing.st_mode) && !S_ISDIR(existing.st_mode);
}

bool whole_file_open(struct whole_file *file, const char *path)
{
    *file = (struct whole_file){.stream = stdout};
    if (!path || strcmp(path, "-") == 0)
        return true;
    if (is_special(path) || !realpath(path, file->path))
        snprintf(file->path, sizeof file->path, "%s", path);
    struct stat existing;
    bool exists = stat(path, &existing) == 0;
    if (exists && !S_ISREG(existing.st_mode)) {
        file->stream = fopen(path, "we");
        return file->stream || cannot_write(path);
    }
    snprintf(file->temporary, sizeof file->temporary, "%s.part-XXXXXX", file->path);
    int fd = mkstemp(file->temporary);
    if (fd < 0)
        return cannot_write(path);
    fchmod(fd, exists ? existing.st_mode & 0777 : usual_mode());
    file->stream = fdopen(fd, "w");
    if (file->stream)
        return true;
    cannot_write(path);
    close(fd);
    unlink(file->temporary);
    return false;
}

bool whole_file_finish(struct whole_file *file)
{
    bool is_temporary = file->temporary[0] != '\0';
    if (file->stream == stdout)
        return true;
    bool written = fflush(file->stream) == 0 && !ferror(file->stream) &&
                   (!is_temporary || fsync(fileno(file->stream)) == 0);
    written &= fclose(file->stream) == 0;
    if (written && (!is_temporary || rename(file->temporary, file->path) == 0))
        return true;
    cannot_write(file->path);
    if (is_temporary)
        unlink(file->temporary);
    return false;
}

bool whole_file_is_possible(const char *path)
{
    struct whole_file file;
    /* Opening and closing a pipe would tell its reader that nothing is coming. */
    if (path && is_special(path))
        return true;
    if (!whole_file_open(&file, path))
        return false;
    if (file.stream != stdout) {
        fclose(file.stream);
        unlink(file.temporary);
    }
    return true;
}
