/* Keeping an identified device's snapshot fresh. Each function leaves accounting to its caller. */
#ifndef GATEWAY_BUS_POLL_H
#define GATEWAY_BUS_POLL_H

#include "gateway/bus/private.h"

void station_begin_polling(struct station *station);

/* Reads whatever is due first. */
enum keller_status station_poll(struct station *station);

/* Reads one channel now. A refusal is stored as its quality, and counts as KELLER_OK. */
enum keller_status station_read_channel(struct station *station, unsigned channel);

/* After a change to the device: the values from before it are replaced, or at least not good. */
enum keller_status station_reread_channels(struct station *station);

/* Asks for a STAT byte, which also shows whether the device has restarted. */
enum keller_status station_vouch(struct station *station);

/* A refusal is stored as absence, and counts as KELLER_OK. */
enum keller_status station_fetch(struct station *station, struct item item);

/* Moves on to the next documented item that is missing; false if there is none. */
bool station_next_to_fetch(struct station *station, struct item *item);

/* The items from `first` to `last`, in the order of their slots, will be fetched again. */
void station_forget(struct station *station, struct item first, struct item last);

/* The wire time that reading each of its channels once takes, and the share its periods ask for. */
int64_t station_cycle(const struct station *station);
double station_load(const struct station *station);

/* Sets how old its values may get, given the cycle of the whole bus. */
void station_set_max_age(struct station *station, int64_t bus_cycle);

#endif
