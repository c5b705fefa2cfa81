/* Whether a device is there: what each outcome does to its state, and the line in the log. */
#ifndef GATEWAY_BUS_HEALTH_H
#define GATEWAY_BUS_HEALTH_H

#include "gateway/bus/private.h"

void station_init(struct station *station);

void station_port_opened(struct station *station, int64_t now);
void station_port_closed(struct station *station);

/*
 * After any work on the device, with how it ended. `answered_before` is its tally's count from
 * before the work, which tells a silent device from one that only lost a reply.
 */
void station_account(struct station *station, enum keller_status status, uint32_t answered_before);

/* Catches up with what the master has noticed meanwhile: restarts, and late or doubled replies. */
void station_sync(struct station *station);

/* Takes a device offline that was never heard, while its probes wait for their turn. */
void station_review(struct station *station, int64_t now);

/* Everything that is polled has been read. */
void station_come_online(struct station *station);

/* Stops polling it until a probe succeeds. Logs the cause if the state is new. */
void station_give_up(struct station *station, enum device_state state, const char *cause);

/* All that is cached will be read again, beginning with who it is. */
void station_distrust(struct station *station);

/* The master's tally is kept by address, so this starts a new one. */
void station_move(struct station *station, uint8_t address);

/* Whether it is a logger that has not been spoken to for so long that it needs to warm up. */
bool station_may_be_asleep(const struct station *station, int64_t now);

/* Logs "device NAME: " and the rest. */
void station_log(const struct station *station, enum log_level level, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

#endif
