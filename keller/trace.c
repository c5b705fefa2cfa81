#include "keller/trace.h"

#include "keller/bytes.h"
#include "keller/channel.h"
#include "keller/names.h"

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

/* No frame says what CFG_CH0 makes of CH0, so that has a unit only where it is always the same. */
static struct keller_meaning meaning_in(const struct keller_trace *trace)
{
    if (trace->family || trace->item == KELLER_CH0)
        return keller_meaning_of(trace->family, 0, trace->item);
    return (struct keller_meaning){keller_channel_name(trace->item),
                                   keller_channel_unit(trace->item),
                                   keller_channel_quantity(trace->item)};
}

static void append_reading(struct keller_text *text, const struct keller_trace *trace)
{
    const uint8_t *data = trace->bytes + 2;
    struct keller_meaning meaning = meaning_in(trace);
    keller_append(text, " %s = %.7g%s%s, STAT 0x%02X", meaning.name, (double)keller_get_float(data),
                  meaning.unit[0] != '\0' ? " " : "", meaning.unit, data[4]);
}

static void append_coefficient(struct keller_text *text, const struct keller_trace *trace)
{
    const uint8_t *data = trace->bytes + 2;
    char packed[KELLER_NAME_SIZE];
    keller_append(text, " coefficient %u = ", trace->item);
    if (trace->family && keller_packed_text(trace->family, trace->item, keller_get32(data), packed))
        keller_append(text, "%s", packed[0] != '\0' ? packed : "none");
    else
        keller_append(text, "%.7g", (double)keller_get_float(data));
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
        keller_append(text, " %s", meaning_in(trace).name);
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
        if (names_a_channel(trace))
            append_reading(text, trace);
        break;
    case KELLER_F30_READ_COEFFICIENT:
        append_coefficient(text, trace);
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
