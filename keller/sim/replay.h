/* A simulated device that answers from a report, and the signature that marks reports of ours. */
#ifndef KELLER_SIM_REPLAY_H
#define KELLER_SIM_REPLAY_H

#include "keller/sim/answer.h"

/* Answers the call, and returns true, if it asks whether this is the simulator. */
bool sim_sign(struct sim_call *call);

/* Cuts FILE off "FILE[,SETTING]...", as strsep() does. The name of a file may have commas. */
const char *sim_take_report_path(char **description);

/* sim_device_free() frees it. NULL with a cause. */
struct sim_device *sim_replay_device(const char *path, uint8_t address, unsigned baud, int64_t now,
                                     struct keller_error *error);

/* Takes NULL. */
void sim_replay_free(struct sim_replay *replay);

/* sim_set_device(), but a device from a report keeps what it measures and stores. */
bool sim_set_unless_recorded(struct sim_device *device, const char *assignments,
                             struct keller_error *error);

/* The rest is for a device with a `replay`. */
bool sim_replay_is_silent(const struct sim_call *call);

/* As sim_answer_native(). Whatever would change the device gets exception 1. */
uint8_t sim_answer_replay(struct sim_call *call);

/* Makes the CRC of a sealed reply as wrong as the device's was. */
void sim_replay_spoil_crc(const struct sim_call *call, uint8_t *frame, size_t length);

/* How long the device took to answer this frame, or one of its kind. */
int64_t sim_replay_time(const struct sim_replay *replay, const uint8_t *frame, size_t length);

#endif
