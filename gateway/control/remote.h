/* A command's end of the control socket: one device of a running gateway. */
#ifndef GATEWAY_CONTROL_REMOTE_H
#define GATEWAY_CONTROL_REMOTE_H

#include "keller/link.h"

struct remote {
    int fd; /* -1 if not connected */
    const char *name;
    uint8_t address;
    unsigned baud;
    bool is_online;
};

enum remote_result {
    REMOTE_OPEN,
    REMOTE_NOT_RUNNING,
    REMOTE_FAILED,
};

/* Looks for a gateway that runs with this file. `name` must outlive the remote. */
enum remote_result remote_open(struct remote *remote, const char *config_path, const char *name,
                               struct keller_error *error);
void remote_close(struct remote *remote);

/* KELLER's own functions only. */
struct keller_link remote_link(struct remote *remote);

/* Tells the gateway where its device is now. */
enum keller_status remote_report_move(struct remote *remote, uint8_t address);

#endif
