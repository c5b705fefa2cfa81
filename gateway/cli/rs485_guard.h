/* A command that Ctrl-C ends never closes its line, which is what leaves the port in order. */
#ifndef GATEWAY_CLI_RS485_GUARD_H
#define GATEWAY_CLI_RS485_GUARD_H

#include "keller/line.h"

/*
 * From now on, Ctrl-C, a broken pipe and their like switch the RS485 driver off, put the kernel's
 * RS485 mode back to what it is now, and give up exclusive use, before they end the process. Call
 * it once, before the line is opened.
 */
void guard_rs485_mode(const struct keller_line_settings *settings);

#endif
