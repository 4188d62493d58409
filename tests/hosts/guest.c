// The instrumented library that host.c loads.
#include <pthread.h>

void bump(int *counter) {
  ++*counter; // <- site
}

void call_back(void (*function)(void)) { function(); }

void lock_both(pthread_mutex_t *first, pthread_mutex_t *second) {
  pthread_mutex_lock(first);
  pthread_mutex_lock(second);
  pthread_mutex_unlock(second);
  pthread_mutex_unlock(first);
}
