/* Function 43/14, read device identification, which libmodbus cannot build. No I/O. */
#ifndef GATEWAY_SERVER_DEVICE_ID_H
#define GATEWAY_SERVER_DEVICE_ID_H

#include "gateway/server/request.h"
#include "mapping/snapshot.h"

/*
 * Writes the reply's data, which has room for MAX_PDU. `device` has been identified, or is NULL
 * for the gateway itself. The request has no fault.
 */
enum map_exception device_id_reply(const struct request *request, const struct snapshot *device,
                                   uint8_t *data, size_t *length);

#endif
