#include "keller/sim/echo_filter.h"

#include "keller/sim/framer.h"

#include <string.h>

void sim_echo_filter_sent(struct sim_echo_filter *filter, int64_t repeatable_at,
                          const uint8_t *bytes, size_t count)
{
    if (filter->sent_count + count > sizeof filter->sent)
        filter->sent_count = filter->matched = 0;
    /* Some replies, as to F32 or Modbus FC6, can equal the next request: only time tells which. */
    bool is_in_doubt = !filter->adapter_echoes && sim_is_request(bytes, count);
    if (count > sizeof filter->sent || (is_in_doubt && filter->knows_adapter))
        return;
    filter->echo_until = is_in_doubt ? repeatable_at : 0;
    memcpy(filter->sent + filter->sent_count, bytes, count);
    filter->sent_count += count;
}

/* Passes on what was held back; returns how much. */
static size_t stop_matching(struct sim_echo_filter *filter, uint8_t *passed)
{
    size_t length = filter->matched;
    memcpy(passed, filter->sent, length);
    filter->sent_count = filter->matched = 0;
    return length;
}

size_t sim_echo_filter_heard(struct sim_echo_filter *filter, int64_t now, const uint8_t *bytes,
                             size_t count, uint8_t *passed)
{
    size_t length = 0;
    if (filter->echo_until != 0 && now > filter->echo_until)
        length = stop_matching(filter, passed);
    for (size_t i = 0; i < count; i++) {
        if (filter->sent_count == 0) {
            passed[length++] = bytes[i];
        } else if (bytes[i] != filter->sent[filter->matched]) {
            length += stop_matching(filter, passed + length);
            passed[length++] = bytes[i];
            filter->knows_adapter = true;
            filter->adapter_echoes = false;
        } else if (++filter->matched == filter->sent_count) {
            filter->knows_adapter = filter->adapter_echoes = true;
            filter->sent_count = filter->matched = 0;
        }
    }
    return length;
}
