#include "gateway/control/protocol.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define RUNTIME_DIRECTORY "/run/keller-gateway"

enum {
    MAX_MESSAGE = 8192
};

/* FNV-1a. */
static unsigned long hash_of(const char *text)
{
    uint32_t hash = 2166136261U;
    for (; *text != '\0'; text++)
        hash = (hash ^ (uint8_t)*text) * 16777619U;
    return hash;
}

bool control_address_open(const char *config_path, enum control_place place,
                          struct control_address *address)
{
    char path[PATH_MAX];
    char name[32];
    address->directory_fd = -1;
    if (!realpath(config_path, path))
        return false;
    snprintf(name, sizeof name, "%sgateway-%08lx.sock", place == BESIDE_THE_FILE ? "." : "",
             hash_of(path));
    strrchr(path, '/')[1] = '\0';
    const char *directory = place == BESIDE_THE_FILE ? path : RUNTIME_DIRECTORY "/";
    snprintf(address->shown, sizeof address->shown, "%s%s", directory, name);

    address->directory_fd = open(directory, O_PATH | O_DIRECTORY | O_CLOEXEC);
    address->socket = (struct sockaddr_un){.sun_family = AF_UNIX};
    snprintf(address->socket.sun_path, sizeof address->socket.sun_path, "/proc/self/fd/%d/%s",
             address->directory_fd, name);
    return address->directory_fd >= 0;
}

void control_address_close(struct control_address *address)
{
    if (address->directory_fd >= 0)
        close(address->directory_fd);
    address->directory_fd = -1;
}

int control_address_connect(const struct control_address *address, int flags)
{
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | flags, 0);
    if (fd < 0 ||
        connect(fd, (const struct sockaddr *)&address->socket, sizeof address->socket) == 0)
        return fd;
    int cause = errno;
    close(fd);
    errno = cause;
    return -1;
}

bool control_send(int fd, json_t *message)
{
    char text[MAX_MESSAGE];
    size_t length = message ? json_dumpb(message, text, sizeof text, JSON_COMPACT) : 0;
    json_decref(message);
    return length > 0 && length <= sizeof text &&
           send(fd, text, length, MSG_NOSIGNAL) == (ssize_t)length;
}

json_t *control_receive(int fd)
{
    char text[MAX_MESSAGE];
    ssize_t length = recv(fd, text, sizeof text, 0);
    return length > 0 ? json_loadb(text, (size_t)length, 0, NULL) : NULL;
}

json_t *json_of_bytes(const uint8_t *bytes, size_t count)
{
    json_t *array = json_array();
    for (size_t i = 0; i < count; i++)
        json_array_append_new(array, json_integer(bytes[i]));
    return array;
}

bool json_to_bytes(const json_t *array, uint8_t *bytes, size_t room, size_t *count)
{
    *count = json_array_size(array);
    for (size_t i = 0; i < *count && i < room; i++)
        bytes[i] = (uint8_t)json_integer_value(json_array_get(array, i));
    return json_is_array(array) && *count <= room;
}
