// One race, as both C and C++. The relaxed flag fixes the schedule and orders nothing.
#include <pthread.h>
#include <sched.h>

static int shared, written;

static void *writer(void *unused) {
  shared = 1;
  __atomic_store_n(&written, 1, __ATOMIC_RELAXED);
  return unused;
}

int main(void) {
  pthread_t thread;
  if (pthread_create(&thread, 0, writer, 0)) return 1;
  while (!__atomic_load_n(&written, __ATOMIC_RELAXED)) sched_yield();
  shared = 2;
  return pthread_join(thread, 0);
}
