// A race between two new threads, whose stacks are the same whichever test starts them.

#include <pthread.h>
#include <sched.h>

static int turn;
static long hits;

static void *hit(void *mine) {
  while (__atomic_load_n(&turn, __ATOMIC_RELAXED) != (long)mine) sched_yield();
  hits = 1;
  __atomic_store_n(&turn, !mine, __ATOMIC_RELAXED);
  return NULL;
}

static void clash(void) {
  pthread_t threads[2];
  for (long i = 0; i < 2; i++) pthread_create(&threads[i], NULL, hit, (void *)i);
  for (long i = 0; i < 2; i++) pthread_join(threads[i], NULL);
}
