/* Work that the event loop hands to a bus thread, and gets back through the mailbox. */
#ifndef GATEWAY_BUS_JOB_H
#define GATEWAY_BUS_JOB_H

#include "gateway/config/access.h"
#include "mapping/native.h"
#include "mapping/write.h"

#include <stdatomic.h>

enum job_kind {
    JOB_READ,
    JOB_WRITE,
    JOB_FORWARD, /* a Modbus request for another maker's device */
    JOB_COMMAND, /* one exchange for a command line tool */
    JOB_MOVE,    /* such a tool has given the device a new address */
};

struct read_job {
    uint16_t first;
    uint16_t count;
    bool passes_through;
    uint16_t registers[MAP_MAX_READ]; /* the result */

    bool is_planned;
    bool is_vouched_for;
    uint32_t epoch; /* of the device that the plan was made for */
    struct native_plan plan;
    struct native_registers native;
};

struct write_job {
    uint16_t first;
    uint16_t count;
    uint16_t registers[MAP_MAX_WRITE];

    bool is_planned;
    uint32_t epoch;
    struct write_plan plan;
    size_t examined; /* changes whose old value has been read */
    size_t applied;
    bool has_begun;
    float old_values[MAP_MAX_WRITE];
};

struct exchange_job {
    struct keller_request request;
    bool changes_device;
    enum keller_status status;
    struct keller_reply reply;
};

struct job {
    /* Set by whoever submits it. */
    struct station *station;
    int64_t deadline;
    void (*on_done)(struct job *job); /* called in the event loop, which then frees the job */
    void *owner;
    enum job_kind kind;
    char client[PEER_TEXT_SIZE];

    atomic_bool abandoned; /* nobody waits for it any more */
    enum map_exception exception;

    /* The bus's own. */
    bool started;
    unsigned failures;
    struct job *next;
    struct job *followers; /* identical reads that share its exchanges */

    union {
        struct read_job read;
        struct write_job write;
        struct exchange_job exchange;
        uint8_t new_address;
    };
};

static inline bool job_changes_device(const struct job *job)
{
    return job->kind == JOB_WRITE || job->kind == JOB_MOVE ||
           (job->kind != JOB_READ && job->exchange.changes_device);
}

#endif
