/* What a user should check when a device cannot be reached. */
#ifndef GATEWAY_ADVICE_H
#define GATEWAY_ADVICE_H

#include "keller/frame.h"
#include "keller/line.h"
#include "keller/text.h"

#define SERIAL_SERVER_ADVICE                                                                       \
    "check that the serial server is in raw TCP mode (RTU over TCP), not in Modbus gateway or "    \
    "telnet mode, and has the bus's baud rate; raise the timeout if the link takes over a "        \
    "second; then check the power, the address and the wiring"

/* An exchange that has not ended well. */
struct failure {
    enum keller_status status;
    uint8_t function;
    bool shows_life; /* the device has answered something, if only with an exception */
};

/* What has happened, and then the likely cause. */
void append_advice(struct keller_text *text, const struct failure *failure,
                   const struct keller_line_settings *line, bool others_answer);

/* Where no device at all answers. */
const char *advice_on_silent_bus(const struct keller_line_settings *line);

#endif
