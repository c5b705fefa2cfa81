#include "gateway/advice.h"

const char *advice_on_silent_bus(const struct keller_line_settings *line)
{
    if (keller_is_tcp_port(line->port))
        return SERIAL_SERVER_ADVICE;
    return "check the power, the address, the baud rate, and whether A and B are swapped";
}

/* NULL if it is the function that fails, not the device. */
static const char *advice_on(const struct failure *failure, const struct keller_line_settings *line,
                             bool others_answer)
{
    if (failure->status == KELLER_WRONG_ECHO)
        return "write echo = auto";
    if (keller_outcome_of(failure->status) == KELLER_IN_DOUBT)
        return "it does so again and again; check its power supply";
    if (failure->status == KELLER_BAD_FRAME)
        return others_answer
                   ? "likely an address clash (two devices on one address), or interference"
                   : "check the baud rate and parity, whether A and B are swapped, and for an "
                     "address clash or a second master";
    if (!failure->shows_life)
        return others_answer
                   ? "other devices answer, so check this one's power, wiring, address and baud "
                     "rate, and raise its timeout_ms if it takes over a second to answer"
                   : advice_on_silent_bus(line);
    return failure->function == KELLER_F48_INITIALISE
               ? "is this a KELLER device? For another maker's, write protocol = modbus"
               : NULL;
}

void append_advice(struct keller_text *text, const struct failure *failure,
                   const struct keller_line_settings *line, bool others_answer)
{
    const char *advice = advice_on(failure, line, others_answer);
    keller_append(text, "%s; ", keller_status_text(failure->status));
    if (advice)
        keller_append(text, "%s", advice);
    else
        keller_append(text, "that is to F%u, though it answers other requests", failure->function);
}
