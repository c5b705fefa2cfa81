#include "keller/sim/echo_filter.h"

#include "keller/sim/framer.h"

#include <string.h>

void sim_echo_filter_sent(struct sim_echo_filter *filter, const uint8_t *bytes, size_t count)
{
    if (filter->sent_count + count > sizeof filter->sent)
        filter->sent_count = filter->matched = 0;
    /* Some replies, as to F32 or Modbus FC6, can equal the next request: only others can teach. */
    if (count > sizeof filter->sent || (!filter->adapter_echoes && sim_is_request(bytes, count)))
        return;
    memcpy(filter->sent + filter->sent_count, bytes, count);
    filter->sent_count += count;
}

size_t sim_echo_filter_heard(struct sim_echo_filter *filter, const uint8_t *bytes, size_t count,
                             uint8_t *passed)
{
    size_t length = 0;
    for (size_t i = 0; i < count; i++) {
        if (filter->sent_count == 0) {
            passed[length++] = bytes[i];
        } else if (bytes[i] != filter->sent[filter->matched]) {
            memcpy(passed + length, filter->sent, filter->matched);
            length += filter->matched;
            passed[length++] = bytes[i];
            filter->adapter_echoes = false;
            filter->sent_count = filter->matched = 0;
        } else if (++filter->matched == filter->sent_count) {
            filter->adapter_echoes = true;
            filter->sent_count = filter->matched = 0;
        }
    }
    return length;
}
