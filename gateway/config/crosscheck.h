/* What only the configuration as a whole can tell. */
#ifndef GATEWAY_CONFIG_CROSSCHECK_H
#define GATEWAY_CONFIG_CROSSCHECK_H

#include "gateway/config/config.h"

/* Fills in the defaults that follow from other sections, and reports what does not fit together. */
void crosscheck(struct config *config, struct config_problems *problems);

#endif
