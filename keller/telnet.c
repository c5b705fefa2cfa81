#include "keller/telnet.h"

/* RFC 854, 856 and 858. */
enum {
    END_OF_SUBNEGOTIATION = 240,
    SUBNEGOTIATION = 250,
    WILL,
    WONT,
    DO,
    DONT,
    ESCAPE,

    OPTION_BINARY = 0,
    OPTION_SUPPRESS_GO_AHEAD = 3,
    COMMAND_LENGTH = 3,
};

bool keller_telnet_is_greeting(const uint8_t *bytes, size_t count)
{
    /* A byte FF of noise, before a reply from one of the last addresses, begins alike. */
    return count >= COMMAND_LENGTH && bytes[0] == ESCAPE && (bytes[1] == WILL || bytes[1] == DO) &&
           (count == COMMAND_LENGTH || bytes[COMMAND_LENGTH] == ESCAPE);
}

/* Each only once, since two sides that answer every answer would never end. */
static void answer(struct keller_telnet *telnet, uint8_t command, uint8_t option)
{
    uint8_t *answered = &telnet->answered[command == DO][option / 8];
    uint8_t bit = (uint8_t)(1U << option % 8);
    if (command == WONT || command == DONT || (*answered & bit) ||
        telnet->answer_length + COMMAND_LENGTH > sizeof telnet->answer)
        return;
    *answered |= bit;
    bool agrees = option == OPTION_BINARY || option == OPTION_SUPPRESS_GO_AHEAD;
    uint8_t consent = command == DO ? WILL : DO;
    uint8_t refusal = command == DO ? WONT : DONT;
    telnet->answer[telnet->answer_length++] = ESCAPE;
    telnet->answer[telnet->answer_length++] = agrees ? consent : refusal;
    telnet->answer[telnet->answer_length++] = option;
}

static bool is_data(struct keller_telnet *telnet, uint8_t byte)
{
    uint8_t command = telnet->command;
    telnet->command = 0;
    if (command == 0) {
        telnet->command = byte == ESCAPE ? ESCAPE : 0;
        return byte != ESCAPE && !telnet->is_in_subnegotiation;
    }
    if (command != ESCAPE)
        answer(telnet, command, byte);
    else if (byte == ESCAPE)
        return !telnet->is_in_subnegotiation;
    else if (byte >= WILL)
        telnet->command = byte;
    else if (byte >= END_OF_SUBNEGOTIATION)
        telnet->is_in_subnegotiation = byte == SUBNEGOTIATION;
    else
        *telnet = (struct keller_telnet){0};
    return !telnet->is_on;
}

size_t keller_telnet_decode(struct keller_telnet *telnet, uint8_t *bytes, size_t count)
{
    size_t kept = 0;
    for (size_t i = 0; i < count; i++)
        if (!telnet->is_on || is_data(telnet, bytes[i]))
            bytes[kept++] = bytes[i];
    return kept;
}

size_t keller_telnet_encode(const struct keller_telnet *telnet, const uint8_t *bytes, size_t count,
                            uint8_t *encoded)
{
    size_t length = 0;
    for (size_t i = 0; i < count; i++) {
        if (telnet->is_on && bytes[i] == ESCAPE)
            encoded[length++] = ESCAPE;
        encoded[length++] = bytes[i];
    }
    return length;
}
