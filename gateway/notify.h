/* Tells systemd how the service is doing. Does nothing where it did not start us. */
#ifndef GATEWAY_NOTIFY_H
#define GATEWAY_NOTIFY_H

#include <stdint.h>
#include <sys/socket.h>
#include <sys/un.h>

struct notifier {
    int fd; /* -1 without systemd */
    struct sockaddr_un address;
    socklen_t address_size;
    int64_t watchdog_period; /* 0 without a watchdog */
};

/* Reads the environment, so comes before any thread. */
void notifier_open(struct notifier *notifier);
void notifier_close(struct notifier *notifier);

/* `message` is as sd_notify(3) describes, such as "READY=1". */
void notify(const struct notifier *notifier, const char *message);

#endif
