/* A command that Ctrl-C ends never closes its line, which is what restores the RS485 mode. */
#ifndef GATEWAY_CLI_RS485_GUARD_H
#define GATEWAY_CLI_RS485_GUARD_H

#include "keller/line.h"

/*
 * From now on, SIGINT, SIGTERM and SIGHUP put the kernel's RS485 mode back to what it is now before
 * they end the process. Call it once, before the line is opened and before any thread is started.
 * Does nothing where the line would leave that mode alone.
 */
void guard_rs485_mode(const struct keller_line_settings *settings);

#endif
