// Commits the fault that its argument names. The samples hold fingerprints of these lines, so an
// edit that changes one of them needs new samples.
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int counter, guarded, hidden, message;
static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER, inner = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t meeting;
static sem_t posted;
static atomic_int phase, published;
static int *volatile cell;
static int descriptor;

const char *__tsan_default_suppressions(void) { return "race:^hidden$\n"; }

// These two fix the order of events, and add no happens-before edge.
static void enter(int next) { atomic_store_explicit(&phase, next, memory_order_relaxed); }

static void await(int wanted) {
  while (atomic_load_explicit(&phase, memory_order_relaxed) != wanted) usleep(1000);
}

static pthread_t start(void *(*work)(void *)) {
  pthread_t thread;
  pthread_create(&thread, NULL, work, NULL);
  return thread;
}

static void *write_everything(void *unused) {
  pthread_setname_np(pthread_self(), "writer");
  pthread_mutex_lock(&outer);
  counter = 1;
  pthread_mutex_unlock(&outer);
  hidden = 1;
  *cell = 1;
  write(descriptor, "", 1);
  enter(1);
  return unused;
}

static void race(void) {
  cell = malloc(sizeof *cell);
  descriptor = open("/dev/null", O_WRONLY);
  pthread_t thread = start(write_everything);
  await(1);
  pthread_rwlock_rdlock(&table);
  counter = 2;
  pthread_rwlock_unlock(&table);
  hidden = 2;
  __atomic_load_n(cell, __ATOMIC_RELAXED);
  close(descriptor);
  pthread_join(thread, NULL);
}

static void heap(void) {
  cell = malloc(4 * sizeof *cell);
  free(cell);
  counter = cell[1];
  free(cell);
}

static void *nest_forwards(void *unused) {
  guarded = 1;
  pthread_mutex_lock(&outer);
  pthread_mutex_lock(&inner);
  pthread_mutex_unlock(&inner);
  pthread_mutex_unlock(&outer);
  enter(1);
  return unused;
}

static void locks(void) {
  pthread_t thread = start(nest_forwards);
  await(1);
  pthread_mutex_lock(&inner);
  pthread_mutex_lock(&outer);
  pthread_mutex_unlock(&outer);
  pthread_mutex_unlock(&inner);
  guarded = 2;
  pthread_join(thread, NULL);
  pthread_mutex_t local = PTHREAD_MUTEX_INITIALIZER;
  pthread_mutex_lock(&local);
  pthread_mutex_destroy(&local);
}

static void *note_id(void *unused) {
  enter(gettid());
  return unused;
}

static void leak(void) {
  start(note_id);
  int id;
  while (!(id = atomic_load_explicit(&phase, memory_order_relaxed)) || !tgkill(getpid(), id, 0))
    usleep(1000);
}

static void allocate(int number) { cell = malloc(number); }

static void handler(void) {
  signal(SIGALRM, allocate);
  ualarm(1000, 0);
  while (!cell) continue;
}

static void *wait_for_outer(void *unused) {
  pthread_mutex_lock(&outer);
  return unused;
}

static void deadlock(void) {
  pthread_mutex_lock(&outer);
  pthread_join(start(wait_for_outer), NULL);
}

// Every kind of synchronisation orders one access of `message`, and nothing is at fault.
static void *pass_on(void *unused) {
  message = 1;
  atomic_store_explicit(&published, 1, memory_order_release);
  sem_wait(&posted);
  message = 3;
  pthread_barrier_wait(&meeting);
  pthread_mutex_lock(&outer);
  while (message != 4) pthread_cond_wait(&changed, &outer);
  message = 5;
  pthread_mutex_unlock(&outer);
  atomic_thread_fence(memory_order_release);
  atomic_fetch_add_explicit(&published, 1, memory_order_relaxed);
  return unused;
}

static void clean(void) {
  sem_init(&posted, 0, 0);
  pthread_barrier_init(&meeting, NULL, 2);
  pthread_t thread = start(pass_on);
  while (!atomic_load_explicit(&published, memory_order_acquire)) usleep(1000);
  message = 2;
  sem_post(&posted);
  pthread_barrier_wait(&meeting);
  pthread_mutex_lock(&outer);
  message++;
  pthread_cond_signal(&changed);
  pthread_mutex_unlock(&outer);
  while (atomic_load_explicit(&published, memory_order_relaxed) != 2) usleep(1000);
  atomic_thread_fence(memory_order_acquire);
  message = 6;
  pthread_join(thread, NULL);
}

static void stall(void) {
  pthread_mutex_lock(&inner);
  for (;;) pause();
}

int main(int argc, char **argv) {
  static const struct {
    const char *name;
    void (*commit)(void);
  } faults[] = {{"race", race},       {"heap", heap},   {"locks", locks},       {"leak", leak},
                {"handler", handler}, {"clean", clean}, {"deadlock", deadlock}, {"stall", stall}};
  for (size_t i = 0; i < sizeof faults / sizeof *faults; i++)
    if (!strcmp(argv[argc - 1], faults[i].name)) faults[i].commit();
  return 0;
}
