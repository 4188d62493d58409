// Takes pairs of locks in both orders, in a global, on the heap and on the stack, and races on a
// member that one of them guards.
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>

struct server { pthread_mutex_t mu, log_mu; } server;
struct account { long balance; pthread_mutex_t guard; } *from, *to;
static pthread_mutex_t *local_lock;
static atomic_int done;

#define NEST(outer, inner) \
  pthread_mutex_lock(outer), pthread_mutex_lock(inner), pthread_mutex_unlock(inner), pthread_mutex_unlock(outer)

static void *work(void *arg) {
  NEST(&server.mu, &server.log_mu);
  NEST(&from->guard, &to->guard);
  NEST(local_lock, &server.mu);
  pthread_mutex_lock(&to->guard);
  to->balance = 1;
  pthread_mutex_unlock(&to->guard);
  atomic_store_explicit(&done, 1, memory_order_relaxed);
  return arg;
}

int main(void) {
  pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
  local_lock = &turn;
  from = calloc(1, sizeof *from);
  to = calloc(1, sizeof *to);
  pthread_t thread;
  pthread_create(&thread, NULL, work, NULL);
  while (!atomic_load_explicit(&done, memory_order_relaxed)) sched_yield();
  to->balance = 2;
  NEST(&server.log_mu, &server.mu);
  NEST(&to->guard, &from->guard);
  NEST(&server.mu, &turn);
  return pthread_join(thread, NULL);
}
