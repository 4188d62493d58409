// Takes every kind of step that the scheduler knows, prints what each thread saw, and then fails, so
// that each schedule has a token. Any edit may change the schedules.
#define _GNU_SOURCE
#include <linux/futex.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { WORKERS = 3 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t arrived = PTHREAD_COND_INITIALIZER;
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static pthread_barrier_t meeting;
static sem_t finished;
static atomic_int latest, tickets, gate;
static int arrivals;

static void initialise(void) { putchar('!'); }

static void *work(void *argument) {
  int id = (long)argument;
  pthread_once(&once, initialise);
  atomic_store_explicit(&latest, id, memory_order_relaxed);
  sched_yield();
  printf("%c%d", 'a' + id, atomic_load_explicit(&latest, memory_order_relaxed));
  atomic_thread_fence(memory_order_seq_cst);
  int ticket = atomic_load(&tickets);
  while (!atomic_compare_exchange_weak(&tickets, &ticket, ticket + 1)) putchar('?');
  pthread_barrier_wait(&meeting);
  (ticket ? pthread_rwlock_rdlock : pthread_rwlock_wrlock)(&table);
  printf("%c%d", 'A' + id, ticket);
  pthread_rwlock_unlock(&table);
  usleep(100 * id);
  if (pthread_mutex_trylock(&mutex)) pthread_mutex_lock(&mutex);
  arrivals++;
  pthread_cond_signal(&arrived);
  pthread_mutex_unlock(&mutex);
  while (!atomic_load_explicit(&gate, memory_order_acquire))
    syscall(SYS_futex, &gate, FUTEX_WAIT_PRIVATE, 0, NULL);
  sem_post(&finished);
  return NULL;
}

int main(void) {
  struct timespec began, ended;
  clock_gettime(CLOCK_MONOTONIC, &began);
  pthread_barrier_init(&meeting, NULL, WORKERS);
  sem_init(&finished, 0, 0);
  pthread_t threads[WORKERS];
  for (long id = 0; id < WORKERS; id++) pthread_create(&threads[id], NULL, work, (void *)id);
  pthread_mutex_lock(&mutex);
  for (; arrivals < WORKERS; putchar('.')) pthread_cond_wait(&arrived, &mutex);
  pthread_mutex_unlock(&mutex);
  atomic_exchange_explicit(&gate, 1, memory_order_release);
  syscall(SYS_futex, &gate, FUTEX_WAKE_PRIVATE, WORKERS);
  for (int id = 0; id < WORKERS; id++) sem_wait(&finished);
  for (int id = 0; id < WORKERS; id++) pthread_join(threads[id], NULL);
  clock_gettime(CLOCK_MONOTONIC, &ended);
  unsigned short bits;
  getrandom(&bits, sizeof bits, 0);
  long elapsed = (ended.tv_sec - began.tv_sec) * 1000000 + (ended.tv_nsec - began.tv_nsec) / 1000;
  printf(" %ldus %04x\n", elapsed, bits);
  fflush(stdout);
  abort();
}
