/* What a recording will store and how long memory will last, in plain words. */
#ifndef GATEWAY_CLI_LOGGER_PLAN_H
#define GATEWAY_CLI_LOGGER_PLAN_H

#include "keller/logger.h"

#include <stdio.h>

struct logger_order {
    struct keller_recording recording;
    bool frees_memory;
    size_t threshold_count;
    double thresholds[2];
};

/* Whole lines. `status` is the logger's before the start. */
void print_logger_plan(const struct logger_order *order, const struct keller_device *device,
                       const struct keller_logger_status *status, FILE *output);

#endif
