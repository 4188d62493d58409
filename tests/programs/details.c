// A race on a heap block between a named thread and the main one, each holding its own lock.
#define _GNU_SOURCE
#include <stdlib.h>

#include "in_turn.h"

pthread_mutex_t left_lock = PTHREAD_MUTEX_INITIALIZER, right_lock = PTHREAD_MUTEX_INITIALIZER;
long *block;

static void produce(void) {
  pthread_setname_np(pthread_self(), "producer");
  pthread_mutex_lock(&left_lock);
  block[1] = 1; // <- site
  pthread_mutex_unlock(&left_lock);
}

static void consume(void) {
  pthread_mutex_lock(&right_lock);
  block[1] = 2; // <- site
  pthread_mutex_unlock(&right_lock);
}

int main(void) {
  block = malloc(40); // <- site
  in_turn(produce, consume);
  free(block);
  return 0;
}
