#include "keller/trace.h"

#include "keller/bytes.h"
#include "keller/channel.h"

void keller_append_trace_bytes(struct keller_text *text, const struct keller_trace *trace)
{
    if (trace->length <= KELLER_TRACE_BYTES) {
        keller_append_hex(text, trace->bytes, trace->length);
        return;
    }
    keller_append_hex(text, trace->bytes, KELLER_TRACE_BYTES);
    keller_append(text, " ... (%zu bytes)", trace->length);
}

void keller_append_outcome(struct keller_text *text, enum keller_status status, uint8_t exception)
{
    if (status == KELLER_DEVICE_FAILURE && exception != 4)
        keller_append(text, "the device %s (exception %u)", exception == 6 ? "is busy" : "refuses",
                      exception);
    else
        keller_append(text, "%s", keller_status_text(status));
}

static bool names_a_channel(const struct keller_trace *trace)
{
    return (trace->function == KELLER_F73_READ_CHANNEL ||
            trace->function == KELLER_F74_READ_INTEGER) &&
           trace->item < KELLER_CHANNELS;
}

static void append_request(struct keller_text *text, const struct keller_trace *trace)
{
    const uint8_t *data = trace->bytes + 2;
    const struct keller_function_info *info = keller_function_info(trace->function);
    if (trace->dialect == KELLER_MODBUS || !info) {
        if (trace->function == 3 || trace->function == 4)
            keller_append(text, " read %u registers at 0x%04X", keller_get16(data + 2),
                          keller_get16(data));
        return;
    }
    keller_append(text, " %s", info->name);
    if (names_a_channel(trace))
        keller_append(text, " %s", keller_channel_name(trace->item));
    else if (trace->length >= 7 && info->reply_data == 0)
        keller_append(text, ", page %u", keller_get16(data));
    else if (trace->length > KELLER_FRAME_OVERHEAD)
        keller_append(text, " %u", trace->item);
}

static void append_failure(struct keller_text *text, const struct keller_trace *trace)
{
    keller_append(text, " ");
    keller_append_outcome(text, trace->status, trace->bytes[2]);
}

static void append_native_reply(struct keller_text *text, const struct keller_trace *trace)
{
    const uint8_t *data = trace->bytes + 2;
    char firmware[KELLER_FIRMWARE_TEXT];
    struct keller_identity identity = keller_identity_from(data);
    switch (trace->function) {
    case KELLER_F48_INITIALISE:
        keller_append(text, " %s %s", keller_family_of(&identity)->name,
                      keller_firmware_text(&identity, firmware));
        break;
    case KELLER_F69_READ_SERIAL:
        keller_append(text, " serial number %lu", (unsigned long)keller_get32(data));
        break;
    case KELLER_F73_READ_CHANNEL:
        /* No frame says what CH0 is. */
        if (names_a_channel(trace) && trace->item == KELLER_CH0)
            keller_append(text, " CH0 = %.7g, STAT 0x%02X", (double)keller_get_float(data),
                          data[4]);
        else if (names_a_channel(trace))
            keller_append(text, " %s = %.7g %s, STAT 0x%02X", keller_channel_name(trace->item),
                          (double)keller_get_float(data), keller_channel_unit(trace->item),
                          data[4]);
        break;
    case KELLER_F30_READ_COEFFICIENT:
        keller_append(text, " coefficient %u = %.7g", trace->item, (double)keller_get_float(data));
        break;
    case KELLER_F32_READ_BYTE:
        keller_append(text, " configuration byte %u = %u", trace->item, data[0]);
        break;
    default:
        keller_append(text, " done");
        break;
    }
}

void keller_append_trace_meaning(struct keller_text *text, const struct keller_trace *trace)
{
    keller_append(text, "%s %u: F%u", trace->kind == KELLER_TRACE_REQUEST ? "to" : "from",
                  trace->address, trace->function);
    if (trace->kind == KELLER_TRACE_REQUEST)
        append_request(text, trace);
    else if (trace->kind == KELLER_TRACE_STRAY)
        keller_append(text, " reply that is late or doubled, dropped");
    else if (trace->status != KELLER_OK)
        append_failure(text, trace);
    else if (trace->dialect == KELLER_NATIVE)
        append_native_reply(text, trace);
    else
        keller_append(text, " done");
}

void keller_append_trace(struct keller_text *text, const struct keller_trace *trace)
{
    keller_append(text, "%s ", trace->kind == KELLER_TRACE_REQUEST ? "->" : "<-");
    keller_append_trace_bytes(text, trace);
    keller_append(text, "  ");
    keller_append_trace_meaning(text, trace);
}
