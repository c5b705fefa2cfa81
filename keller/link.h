/* A way to get one request to a device: a master of our own, or a gateway that owns the bus. */
#ifndef KELLER_LINK_H
#define KELLER_LINK_H

#include "keller/frame.h"

struct keller_link {
    /* Keeps the contract of keller_master_exchange(). */
    enum keller_status (*exchange)(void *context, const struct keller_request *request,
                                   struct keller_reply *reply);
    void *context;
};

#endif
