/* Finding out who is at an address: at the start, after a restart, and by probing. */
#ifndef GATEWAY_BUS_IDENTIFY_H
#define GATEWAY_BUS_IDENTIFY_H

#include "gateway/bus/private.h"

/* On KELLER_OK the station is identified, or has been given up for a reason other than silence. */
enum keller_status station_identify(struct station *station);

/* How long station_identify() would take if nobody answered. */
int64_t station_probe_length(const struct station *station);

/* Another maker's device has answered, which is all that can be known of it. */
void station_found_foreign(struct station *station);

#endif
