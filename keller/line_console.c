/* Finds out whether a port serves as a console. What /proc and /sys hide counts as a no. */
#include "keller/line_private.h"

#include <ctype.h>
#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum {
    PROGRAM_NAME_SIZE = 16
};

/* Gives "" if the file cannot be read. */
static void read_text(const char *path, char *text, size_t size)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t length = fd < 0 ? 0 : read(fd, text, size - 1);
    text[length > 0 ? length : 0] = '\0';
    if (fd >= 0)
        close(fd);
}

/* Whether the process leads a session that has the device as its terminal; if so, its name. */
static bool leads_session_on(const char *pid, dev_t device, char name[PROGRAM_NAME_SIZE])
{
    char path[PATH_MAX];
    char status[256];
    snprintf(path, sizeof path, "/proc/%s/stat", pid);
    read_text(path, status, sizeof status);
    /* "PID (NAME) STATE PARENT GROUP SESSION TERMINAL ..." */
    const char *name_start = strchr(status, '(');
    char *name_end = strrchr(status, ')');
    if (!name_start || !name_end || strlen(name_end) < strlen(") S "))
        return false;
    long fields[4];
    char *rest = name_end + strlen(") S ");
    for (size_t i = 0; i < 4; i++)
        fields[i] = strtol(rest, &rest, 10);
    if (fields[2] != strtol(pid, NULL, 10) || (dev_t)(unsigned)fields[3] != device)
        return false;
    snprintf(name, PROGRAM_NAME_SIZE, "%.*s", (int)(name_end - name_start - 1), name_start + 1);
    for (char *each = name; *each != '\0'; each++)
        if (!isprint((unsigned char)*each))
            *each = '?';
    return true;
}

/*
 * A start script that holds the port open has made it the terminal of our own session, unawares.
 * That is no login, unless we talk to the user through it.
 */
static bool is_own_start_script(const char *pid, dev_t device)
{
    struct stat node;
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fstat(fd, &node) == 0 && S_ISCHR(node.st_mode) && node.st_rdev == device)
            return false;
    return strtol(pid, NULL, 10) == getsid(0);
}

bool keller_line_require_no_login(struct keller_line *line, dev_t device)
{
    char name[PROGRAM_NAME_SIZE];
    bool is_found = false;
    DIR *processes = opendir("/proc");
    if (!processes)
        return true;
    for (const struct dirent *each; !is_found && (each = readdir(processes));)
        is_found = isdigit((unsigned char)each->d_name[0]) &&
                   leads_session_on(each->d_name, device, name) &&
                   !is_own_start_script(each->d_name, device);
    closedir(processes);
    return !is_found ||
           keller_fail(&line->failure,
                       "%s is in use by another program: it is the terminal of %s. A login prompt "
                       "(getty) cannot share a port with a bus; " KELLER_CONSOLE_ADVICE,
                       line->settings.port, name);
}

bool keller_is_kernel_console(dev_t device)
{
    char names[256];
    char ours[32];
    read_text("/sys/class/tty/console/active", names, sizeof names);
    snprintf(ours, sizeof ours, "%u:%u\n", major(device), minor(device));
    char *rest = NULL;
    for (char *name = strtok_r(names, " \n", &rest); name; name = strtok_r(NULL, " \n", &rest)) {
        char path[PATH_MAX];
        char number[sizeof ours];
        snprintf(path, sizeof path, "/sys/class/tty/%s/dev", name);
        read_text(path, number, sizeof number);
        if (strcmp(number, ours) == 0)
            return true;
    }
    return false;
}
