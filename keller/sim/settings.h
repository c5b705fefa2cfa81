/* The NAME=VALUE words for a simulated device and for the echo; docs/simulator.md has them. */
#ifndef KELLER_SIM_SETTINGS_H
#define KELLER_SIM_SETTINGS_H

#include "keller/sim/device.h"
#include "keller/status.h"

/* `assignments` are separated by commas or spaces. Those before a wrong one take effect. */
bool sim_set_device(struct sim_device *device, const char *assignments, struct keller_error *error);

/* "lost=5 damaged=5", "lose 95" or "damage 95". */
bool sim_set_echo(struct sim_echo_faults *faults, const char *words, struct keller_error *error);

#endif
