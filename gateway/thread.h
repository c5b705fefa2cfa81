/* Starting the daemon's threads. */
#ifndef GATEWAY_THREAD_H
#define GATEWAY_THREAD_H

#include <pthread.h>
#include <stdbool.h>

/*
 * Starts a joinable thread with every signal blocked, as those are for the event loop. False if
 * resources have run out.
 */
bool thread_start(pthread_t *thread, size_t stack_size, void *(*run)(void *), void *argument);

#endif
