/* Bus replies: the first seven bytes choose a request, the rest is what the line brings. */
#include "tests/fuzz/fuzz.h"

#include "keller/trace.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size < 7)
        return 0;
    struct keller_request request = {
        .dialect = data[0] & 1, .address = data[1], .function = data[2], .length = 4};
    memcpy(request.data, data + 3, 4);
    request.takes_any_length = data[0] & 4;
    bool careless = data[0] & 2;
    const uint8_t *heard = data + 7;
    size_t count = size - 7;

    struct keller_span span;
    if (keller_find_any_reply(heard, count, &span))
        require(span.length >= KELLER_FRAME_OVERHEAD && span.offset + span.length <= count);
    if (keller_find_reply(&request, careless, heard, count, &span) < KELLER_MATCH_IF_LAST)
        return 0;
    require(span.offset + span.length <= count && heard[span.offset] == request.address);
    struct keller_reply reply;
    struct keller_trace trace = {
        .kind = KELLER_TRACE_REPLY,
        .status = keller_decode(&request, heard + span.offset, span.length, &reply),
        .dialect = request.dialect,
        .function = request.function,
        .item = request.data[0],
        .length = span.length};
    require(trace.status != KELLER_OK ||
            keller_is_sealed(request.dialect, heard + span.offset, span.length));

    char line[128];
    struct keller_text text = keller_text_in(line, sizeof line);
    memcpy(trace.bytes, heard + span.offset,
           span.length < KELLER_TRACE_BYTES ? span.length : KELLER_TRACE_BYTES);
    keller_append_trace(&text, &trace);
    require(strlen(line) == text.length);
    return 0;
}
