/*
 * Preloaded, this gives a pty what qemu's ports lack: an RS485 mode, and a driver that can hang.
 * In SHIM_DIRECTORY, `rs485` holds that mode's flags, and `rts` gets a line for each switching of
 * RTS: the level and the time. While there is a file `hang`, switching RTS does not return; while
 * there is a file `stuck`, output stays queued.
 */
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/serial.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

static int open_file(const char *name, int flags)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", getenv("SHIM_DIRECTORY"), name);
    return open(path, flags | O_CLOEXEC, 0600);
}

static bool has_file(const char *name)
{
    int fd = open_file(name, O_RDONLY);
    return fd >= 0 && close(fd) == 0;
}

static struct serial_rs485 get_rs485(void)
{
    struct serial_rs485 rs485 = {0};
    unsigned char flags = 0;
    int fd = open_file("rs485", O_RDONLY);
    if (read(fd, &flags, 1) == 1)
        rs485.flags = flags;
    close(fd);
    return rs485;
}

static int set_rs485(const struct serial_rs485 *rs485)
{
    int fd = open_file("rs485", O_WRONLY);
    ssize_t written = write(fd, &(unsigned char){(unsigned char)rs485->flags}, 1);
    close(fd);
    return written == 1 ? 0 : -1;
}

static int set_rts(bool level)
{
    while (has_file("hang"))
        usleep(10000);
    /* As the kernel does. */
    if (get_rs485().flags & SER_RS485_ENABLED)
        return 0;
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    int fd = open_file("rts", O_WRONLY | O_APPEND);
    dprintf(fd, "%d %lld.%09ld\n", level, (long long)now.tv_sec, now.tv_nsec);
    close(fd);
    return 0;
}

#ifdef __GLIBC__
typedef unsigned long request_code;
#else
typedef int request_code;
#endif

int ioctl(int fd, request_code request, ...)
{
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    switch (request) {
    case TIOCMBIS:
    case TIOCMBIC:
        return set_rts(request == TIOCMBIS);
    case TIOCGRS485:
        *(struct serial_rs485 *)argument = get_rs485();
        return 0;
    case TIOCSRS485:
        return set_rs485(argument);
    case TIOCOUTQ:
        *(int *)argument = has_file("stuck");
        return 0;
    default:
        return (__extension__(__typeof__(&ioctl)) dlsym(RTLD_NEXT, "ioctl"))(fd, request, argument);
    }
}
