/* The words that set up a simulated bus and change it while it runs; docs/simulator.md has them. */
#ifndef KELLER_SIM_CONTROL_H
#define KELLER_SIM_CONTROL_H

#include "keller/sim/bus.h"
#include "keller/text.h"

/* Adds the devices of "1-8:5.20,P1=1.5,late=4". Changes `description`. */
bool sim_add_devices(struct sim_bus *bus, char *description, int64_t now,
                     struct keller_error *error);

/* Carries out one line, such as "set 3 dead=on", and writes one line of answer. Changes `line`. */
void sim_obey(struct sim_bus *bus, char *line, int64_t now, struct keller_text *answer);

#endif
