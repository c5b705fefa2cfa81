/* The protocol is one datagram, and systemd promises to keep it; libsystemd would add megabytes. */
#include "gateway/notify.h"

#include "keller/clock.h"

#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

void notifier_open(struct notifier *notifier)
{
    *notifier = (struct notifier){.fd = -1, .address.sun_family = AF_UNIX};
    const char *path = getenv("NOTIFY_SOCKET");
    const char *watchdog = getenv("WATCHDOG_USEC");
    if (!path || (path[0] != '/' && path[0] != '@') ||
        strlen(path) >= sizeof notifier->address.sun_path)
        return;
    memcpy(notifier->address.sun_path, path, strlen(path));
    if (path[0] == '@')
        notifier->address.sun_path[0] = '\0';
    notifier->address_size = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + strlen(path));
    notifier->fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (watchdog)
        notifier->watchdog_period =
            keller_min(strtoll(watchdog, NULL, 10), KELLER_NEVER / KELLER_US) * KELLER_US;
}

void notifier_close(struct notifier *notifier)
{
    if (notifier->fd >= 0)
        close(notifier->fd);
}

void notify(const struct notifier *notifier, const char *message)
{
    if (notifier->fd >= 0)
        sendto(notifier->fd, message, strlen(message), MSG_NOSIGNAL,
               (const struct sockaddr *)&notifier->address, notifier->address_size);
}
