// Commits the faults that its arguments name, in order, prints "end" and returns 7.
#define _GNU_SOURCE
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "in_turn.h"

int first, second, mixed, payload, ready, stage;
char buffer[64];
size_t buffer_size = sizeof buffer;
void *volatile block;
pthread_mutex_t a = PTHREAD_MUTEX_INITIALIZER, b = PTHREAD_MUTEX_INITIALIZER;

#ifdef OPTIONS
const char *__tsan_default_options(void) { return OPTIONS; }
#endif

static void bump_first(void) { first++; }
static void bump_second(void) { second++; }
static void store_atomically(void) { __atomic_store_n(&mixed, 1, __ATOMIC_RELAXED); }
static void store_plainly(void) { mixed = 2; }
static void clear(void) { memset(buffer, 0, buffer_size); }

static void publish(void) {
  payload = 1;
  __atomic_store_n(&ready, 1, __ATOMIC_RELAXED);
}
static void consume(void) { payload += __atomic_load_n(&ready, __ATOMIC_RELAXED); }

static void nest(pthread_mutex_t *outer, pthread_mutex_t *inner) {
  pthread_mutex_lock(outer);
  pthread_mutex_lock(inner);
  pthread_mutex_unlock(inner);
  pthread_mutex_unlock(outer);
}
static void forwards(void) { nest(&a, &b); }
static void backwards(void) { nest(&b, &a); }

static void *note_id(void *unused) {
  __atomic_store_n(&stage, gettid(), __ATOMIC_RELAXED);
  return unused;
}
static void leak(void) {
  pthread_t thread;
  pthread_create(&thread, 0, note_id, 0);
  int id;
  while (!(id = __atomic_load_n(&stage, __ATOMIC_RELAXED)) || tgkill(getpid(), id, 0) == 0)
    sched_yield();
}

// This thread wakes up only once the exit has begun.
static void last_handler(void) {
  first = 1;
  __atomic_store_n(&stage, 1, __ATOMIC_RELAXED);
}
static void *outlive(void *unused) {
  while (!__atomic_load_n(&stage, __ATOMIC_RELAXED)) sched_yield();
  usleep(100000);
  first = 2;
  return unused;
}

int main(int count, char **words) {
  if (errno) return 1;
  for (int i = 1; i < count; i++) {
    const char *word = words[i];
    pthread_t thread;
    if (!strcmp(word, "first")) in_turn(bump_first, bump_first);
    if (!strcmp(word, "second")) in_turn(bump_second, bump_second);
    if (!strcmp(word, "mixed")) in_turn(store_atomically, store_plainly);
    if (!strcmp(word, "memset")) in_turn(clear, clear);
    if (!strcmp(word, "relaxed")) in_turn(publish, consume);
    if (!strcmp(word, "inversion")) in_turn(forwards, backwards);
    if (!strcmp(word, "deadlock")) nest(&a, &a);
    if (!strcmp(word, "unlock")) pthread_mutex_unlock(&a);
    if (!strcmp(word, "destroy")) pthread_mutex_lock(&a), pthread_mutex_destroy(&a);
    if (!strcmp(word, "leak")) leak();
    if (!strcmp(word, "late")) atexit(last_handler), pthread_create(&thread, 0, outlive, 0);
    if (!strcmp(word, "overflow")) payload = __INT_MAX__, payload += count;
    if (!strcmp(word, "3mb")) puts((block = malloc(3 << 20)) ? "block" : "null");
    if (!strcmp(word, "huge")) puts((block = malloc(buffer_size << 55)) ? "block" : "null");
  }
  puts("end");
  return 7;
}
