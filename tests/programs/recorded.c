// Does what the words in its argument say, for the tests of recording.
#define _GNU_SOURCE
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

int total, cells[1 << 16];
static atomic_int added;
static pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER, second = PTHREAD_MUTEX_INITIALIZER;

static void lock_both(pthread_mutex_t *outer, pthread_mutex_t *inner) {
  pthread_mutex_lock(outer);
  pthread_mutex_lock(inner);
  pthread_mutex_unlock(inner);
  pthread_mutex_unlock(outer);
}

static void *add(void *passes_lock) {
  pthread_setname_np(pthread_self(), "adder");
  total = 1;
  if (passes_lock) {
    pthread_mutex_lock(&first);
    pthread_mutex_unlock(&first);
  }
  atomic_store_explicit(&added, 1, memory_order_relaxed);
  return NULL;
}

static void add_in_turn(int passes_lock) {
  pthread_t thread;
  pthread_create(&thread, NULL, add, passes_lock ? &first : NULL);
  while (!atomic_load_explicit(&added, memory_order_relaxed)) {
  }
  if (passes_lock) {
    lock_both(&first, &second);
    lock_both(&second, &first);
  }
  total = 2;
  pthread_join(thread, NULL);
}

static void use_freed_in_child(char *program) {
  int *volatile block = malloc(sizeof *block);
  free(block);
  if (fork() == 0) {
    total = *block;
    execl("/absent", "absent", (char *)NULL);
    execl(program, program, "nothing", (char *)NULL);
  }
  wait(NULL);
}

int main(int argc, char **argv) {
  const char *words = argv[argc - 1];
  if (strstr(words, "race")) add_in_turn(0);
  if (strstr(words, "locks")) add_in_turn(1);
  if (strstr(words, "fork")) use_freed_in_child(argv[0]);
  if (strstr(words, "kill")) raise(SIGKILL);
  if (strstr(words, "crash")) raise(SIGSEGV);
  if (!strstr(words, "long")) return 0;
  for (int round = 0; round < 200000; round++) {
    pthread_mutex_lock(&first);
    cells[rand() % (1 << 16)] = round;
    pthread_mutex_unlock(&first);
  }
  puts("done");
  return 7;
}
