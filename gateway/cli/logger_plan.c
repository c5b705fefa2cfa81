#include "gateway/cli/logger_plan.h"

#include "keller/bytes.h"
#include "keller/calendar.h"

static void print_duration(double seconds, FILE *output)
{
    static const struct {
        const char *name;
        double seconds;
    } units[] = {
        {"years", 365.25 * 86400}, {"days", 86400}, {"hours", 3600}, {"minutes", 60}, {"s", 1},
    };
    size_t unit = 0;
    while (unit + 1 < KELLER_COUNT(units) && seconds < 2 * units[unit].seconds)
        unit++;
    double count = seconds / units[unit].seconds;
    fprintf(output, "%.*f %s", count < 10, count, units[unit].name);
}

static void print_condition(const struct logger_order *order, struct keller_meaning watched,
                            FILE *output)
{
    const struct keller_recording *recording = &order->recording;
    char values[2][48];
    for (size_t i = 0; i < 2; i++)
        snprintf(values[i], sizeof values[i], "%.7g%s%s", order->thresholds[i],
                 watched.unit[0] != '\0' ? " " : "", watched.unit);
    bool is_upward = (float)order->thresholds[0] >= (float)order->thresholds[1];
    if (recording->modes & KELLER_EVENT_DELTA)
        fprintf(output, " if %s has moved by more than %s since it was last stored", watched.name,
                values[0]);
    else if (recording->modes & KELLER_EVENT_ON_OFF)
        fprintf(output, " from when %s is %s %s until it is %s %s", watched.name,
                is_upward ? "above" : "below", values[0], is_upward ? "below" : "above", values[1]);
    else
        fprintf(output, " from when %s is first %s %s, and does not stop when it goes back",
                watched.name, recording->modes & KELLER_EVENT_ABOVE ? "above" : "below", values[0]);
    if (!(recording->modes & KELLER_EVENT_DELTA))
        fprintf(output, "; it checks every %u s", recording->event_check_interval);
}

static bool has_condition(const struct keller_recording *recording)
{
    return (recording->modes & ~(unsigned)(KELLER_FIXED_INTERVAL | KELLER_EVENT_INTERVAL)) != 0;
}

static void print_storing(const struct logger_order *order, const struct keller_device *device,
                          FILE *output)
{
    const struct keller_recording *recording = &order->recording;
    uint32_t event_period = keller_event_period(recording);
    char names[128];
    struct keller_text text = keller_text_in(names, sizeof names);
    keller_append_channels(&text, device->family, recording->channels);
    fprintf(output, "It will store %s", names);
    if (recording->modes & KELLER_FIXED_INTERVAL)
        fprintf(output, " every %lu s%s", (unsigned long)recording->interval,
                event_period > 0 ? ", and also" : "");
    if (event_period > 0 && recording->averaged > 1)
        fprintf(output, " as means of %u measurements", recording->averaged);
    if (event_period > 0)
        fprintf(output, " every %lu s", (unsigned long)event_period);
    if (has_condition(recording))
        print_condition(order, keller_meaning_on(device, recording->event_channel), output);
    fputs(".\n", output);
}

static void print_lasting(const struct logger_order *order,
                          const struct keller_logger_status *status, FILE *output)
{
    const struct keller_recording *recording = &order->recording;
    unsigned all = status->memory.data_pages;
    /* Once the ring has been round, nothing tells which of its pages have been freed. */
    bool is_unknown = status->pages_used >= all && !order->frees_memory && !recording->endless;
    bool has_all = order->frees_memory || recording->endless || is_unknown;
    fputs(recording->endless ? "Memory will hold the newest data, of "
          : is_unknown       ? "It does not tell how much memory is free; all of it would last "
                             : "Memory will last ",
          output);
    fputs(has_condition(recording) ? "at least " : "about ", output);
    print_duration(keller_recording_lasts(recording, has_all ? all : all - status->pages_used),
                   output);
    fputs(".\n", output);
}

void print_logger_plan(const struct logger_order *order, const struct keller_device *device,
                       const struct keller_logger_status *status, FILE *output)
{
    char time[KELLER_TIME_TEXT];
    print_storing(order, device, output);
    if (order->recording.start_time > status->clock)
        fprintf(output, "It will begin at %s by its clock.\n",
                keller_time_text(order->recording.start_time, time));
    if (device->features & KELLER_HAS_OTHER_PAGES)
        fputs("How long its memory will last is not known.\n", output);
    else
        print_lasting(order, status, output);
}
