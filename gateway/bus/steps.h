/* Carrying out jobs, a step at a time, so that a long one shares the wire. */
#ifndef GATEWAY_BUS_STEPS_H
#define GATEWAY_BUS_STEPS_H

#include "gateway/bus/private.h"

/* What a step did: how its exchanges ended, and whether the job has its answer now. */
struct step {
    enum keller_status status;
    bool used_wire;
    bool is_last;
};

/* Does the job's next step and accounts for it. True if the job is finished. */
bool job_step(struct job *job);

/* Gives the job the answer for a device that cannot be reached. */
void job_fail(struct job *job, enum map_exception exception);

/* For job_step() alone. The station is identified. */
struct step read_step(struct job *job);
struct step write_step(struct job *job);
void read_fail(struct job *job);

/* Brings the snapshot up to date after a change whose effects are not known. */
void station_reread_all(struct station *station);

enum map_exception exception_for(enum keller_status status);

#endif
