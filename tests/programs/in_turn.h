// Runs two functions in two threads, one after the other, with no happens-before edge between them.
#include <pthread.h>
#include <sched.h>

static int first_is_done;

static void *run_first(void *first) {
  ((void (*)(void))first)();
  __atomic_store_n(&first_is_done, 1, __ATOMIC_RELAXED);
  return 0;
}

static void in_turn(void (*first)(void), void (*second)(void)) {
  pthread_t thread;
  __atomic_store_n(&first_is_done, 0, __ATOMIC_RELAXED);
  pthread_create(&thread, 0, run_first, (void *)first);
  while (!__atomic_load_n(&first_is_done, __ATOMIC_RELAXED)) sched_yield();
  second();
  pthread_join(thread, 0);
}
