// Forks in every way while other threads allocate, lock and start threads, under two timers and a
// rain of signals. It has no race.
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

enum { WORKERS = 3, CHILDREN = 9 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_int done, signals;
static long total;

static void take(void) { pthread_mutex_lock(&lock); }
static void give(void) { pthread_mutex_unlock(&lock); }

static void reap(pid_t child, int expected) {
  int status;
  while (waitpid(child, &status, 0) != child) assert(errno == EINTR);
  assert(WIFEXITED(status) && WEXITSTATUS(status) == expected);
}

static void on_signal(int number) {
  int saved = errno;
  atomic_fetch_add(&signals, 1);
  if (number == SIGUSR2) {
    pid_t child = vfork();
    if (child == 0) _exit(4);
    reap(child, 4);
  }
  errno = saved;
}

static void *step(void *arg) {
  char *volatile block = malloc(100);
  errno = EDOM;
  take();
  snprintf(block, 100, "%ld", total++);
  give();
  free(block);
  assert(errno == EDOM);
  return arg;
}

static void step_in_thread(void) {
  pthread_t thread;
  if (pthread_create(&thread, NULL, step, NULL) == 0) pthread_join(thread, NULL);
}

static void *work(void *arg) {
  for (int round = 0; !atomic_load(&done); round++) round % 50 ? step(arg) : (step_in_thread(), arg);
  return arg;
}

int main(void) {
  pthread_atfork(take, give, give);
  int numbers[] = {SIGALRM, SIGPROF, SIGUSR1, SIGUSR2, SIGCHLD};
  for (int i = 0; i < 5; i++) signal(numbers[i], on_signal);
  struct itimerval often = {{0, 200}, {0, 200}};
  setitimer(ITIMER_REAL, &often, NULL);
  setitimer(ITIMER_PROF, &often, NULL);
  pthread_t workers[WORKERS];
  for (int i = 0; i < WORKERS; i++) pthread_create(&workers[i], NULL, work, NULL);

  for (int i = 0; i < CHILDREN; i++) {
    for (int j = 0; j < WORKERS; j++) pthread_kill(workers[j], j == i % WORKERS ? SIGUSR2 : SIGUSR1);
    pid_t child = i % 3 ? fork() : vfork();
    if (child == 0 && i % 3) {
      sigset_t mask;
      sigprocmask(SIG_BLOCK, NULL, &mask);
      assert(!sigismember(&mask, SIGUSR1));
      step_in_thread();
      raise(SIGUSR1);
      if (i % 3 == 1) exit(3);
    }
    if (child == 0) _exit(3);
    reap(child, 3);
  }
  atomic_store(&done, 1);
  for (int i = 0; i < WORKERS; i++) pthread_join(workers[i], NULL);
  return atomic_load(&signals) > 0 ? 0 : 1;
}
