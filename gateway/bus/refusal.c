#include "gateway/bus/refusal.h"

#include "gateway/bus/health.h"
#include "mapping/tags.h"

/* Returns how many registers it has covered. */
static unsigned append_value(struct keller_text *text, const struct map_view *view,
                             const struct write_job *write, unsigned offset)
{
    const uint32_t address = write->first + offset;
    struct map_value value;
    if (!map_value_at(address, &value) || value.address != address ||
        offset + map_width(value.row) > write->count) {
        keller_append(text, "; register 0x%04X, new value 0x%04X", (unsigned)address,
                      write->registers[offset]);
        return 1;
    }
    uint16_t old[2];
    unsigned width = map_width(value.row);
    enum word_order order = view->options->word_order;
    struct map_outcome outcome = map_read(view, (uint16_t)address, (uint16_t)width, old);
    struct tag tag = tag_of(&value, view->options);
    keller_append(text, "; %s, ", tag.name);
    if (outcome.exception == MAP_OK && !outcome.incomplete)
        keller_append(text, "old value %.7g, ", decode_value(value.row->type, order, old));
    keller_append(text, "new value %.7g",
                  decode_value(value.row->type, order, write->registers + offset));
    return width;
}

void log_refused_write(struct station *station, const char *client, const struct write_job *write,
                       const char *reason)
{
    struct station_view copy;
    station_copy_view(station, &copy);
    const struct map_view view = {
        .device = &copy.snapshot, .options = &station->config.map, .now = keller_now()};
    char values[768];
    struct keller_text text = keller_text_in(values, sizeof values);
    for (unsigned offset = 0; offset < write->count && text.length + 1 < text.size;)
        offset += append_value(&text, &view, write, offset);
    station_log(station, LEVEL_WARNING, "write from %s refused: %s%s", client, reason, values);
}

void log_refused_request(const struct station *station, const char *client, uint8_t function,
                         const uint8_t *data, size_t length, const char *reason)
{
    char bytes[3 * KELLER_MAX_REQUEST_DATA];
    struct keller_text text = keller_text_in(bytes, sizeof bytes);
    keller_append_hex(&text, data, length);
    station_log(station, LEVEL_WARNING, "write from %s refused: %s; function %u, data %s", client,
                reason, function, bytes);
}

void log_refused_job(const struct job *job, const char *reason)
{
    const struct keller_request *request = &job->exchange.request;
    if (job->kind == JOB_WRITE)
        log_refused_write(job->station, job->client, &job->write, reason);
    else if (job->kind == JOB_FORWARD && job->exchange.changes_device)
        log_refused_request(job->station, job->client, request->function, request->data,
                            request->length, reason);
}
