/*
 * Preloaded, this makes the real libserialport take a pty for a serial port. SHIM_DIRECTORY holds
 * `tty`, which stands in for /sys/class/tty, and gets `calls`, a list of what was asked of the
 * port. While it holds a file `hang`, tcdrain() does not return.
 */
#undef _FILE_OFFSET_BITS
#undef _TIME_BITS

#include <dirent.h>
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/serial.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <termios.h>
#include <unistd.h>

#define SYSFS "/sys/class/"
#define REAL(function) (__extension__(__typeof__(&(function))) dlsym(RTLD_NEXT, #function))

static const char *shim_file(const char *name, char path[PATH_MAX])
{
    snprintf(path, PATH_MAX, "%s/%s", getenv("SHIM_DIRECTORY"), name);
    return path;
}

static const char *redirected(const char *path, char buffer[PATH_MAX])
{
    return strncmp(path, SYSFS "tty", strlen(SYSFS "tty")) == 0
               ? shim_file(path + strlen(SYSFS), buffer)
               : path;
}

static int note(const char *call, unsigned value)
{
    char path[PATH_MAX];
    int fd = open(shim_file("calls", path), O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
    dprintf(fd, "%s %u\n", call, value);
    close(fd);
    return 0;
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name,bugprone-reserved-identifier,cert-dcl*)

int lstat(const char *path, struct stat *node)
{
    char buffer[PATH_MAX];
    return fstatat(AT_FDCWD, redirected(path, buffer), node, AT_SYMLINK_NOFOLLOW);
}

/* What lstat() is called in a library built before glibc 2.33. */
int __lxstat(int version, const char *path, struct stat *node);
int __lxstat(int version, const char *path, struct stat *node)
{
    (void)version;
    return lstat(path, node);
}

ssize_t readlink(const char *path, char *target, size_t size)
{
    char buffer[PATH_MAX];
    return readlinkat(AT_FDCWD, redirected(path, buffer), target, size);
}

DIR *opendir(const char *path)
{
    char buffer[PATH_MAX];
    return REAL(opendir)(redirected(path, buffer));
}

FILE *fopen(const char *path, const char *mode)
{
    char buffer[PATH_MAX];
    return REAL(fopen)(redirected(path, buffer), mode);
}

int ioctl(int fd, unsigned long request, ...)
{
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    switch (request) {
    case TIOCMGET:
        *(int *)argument = 0;
        return 0;
    case TIOCMBIS:
    case TIOCMBIC:
        return *(int *)argument & TIOCM_RTS ? note("rts", request == TIOCMBIS) : 0;
    case TIOCSRS485:
        return note("rs485", ((struct serial_rs485 *)argument)->flags);
    case TIOCGSERIAL:
        *(struct serial_struct *)argument = (struct serial_struct){0};
        return 0;
    case TIOCSSERIAL:
        return note("low_latency",
                    (((struct serial_struct *)argument)->flags & (int)ASYNC_LOW_LATENCY) != 0);
    default:
        return REAL(ioctl)(fd, request, argument);
    }
}

/* A pty refuses parity. */
int tcsetattr(int fd, int when, const struct termios *mode)
{
    struct termios without = *mode;
    without.c_cflag &= ~(tcflag_t)PARENB;
    note("cflag", mode->c_cflag);
    return REAL(tcsetattr)(fd, when, &without);
}

int tcdrain(int fd)
{
    char path[PATH_MAX];
    while (access(shim_file("hang", path), F_OK) == 0)
        usleep(10000);
    note("drain", 1);
    return REAL(tcdrain)(fd);
}

// NOLINTEND(readability-inconsistent-declaration-parameter-name,bugprone-reserved-identifier,cert-dcl*)
