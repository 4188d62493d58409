#include "prebuilt.h"

#include <pthread.h>
#include <sched.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <atomic>

static std::atomic<int> latches[4];
#ifdef LOCKED
int opened;
void latch_open(int which) { opened = latches[which].fetch_add(1); }
#else
void latch_open(int which) { latches[which].store(1, std::memory_order_release); }
#endif
void latch_wait(int which) {
  while (!latches[which].load(std::memory_order_acquire)) sched_yield();
}

static pthread_t worker;
static void (*pending)(void *);
static void *pending_data;
static void *serve(void *) {
  latch_wait(2);
  pending(pending_data);
  latch_open(3);
  return nullptr;
}
void pool_start() {
  pthread_create(&worker, nullptr, serve, nullptr);
  pthread_detach(worker);
}
void pool_submit(void (*task)(void *), void *data) {
  pending = task, pending_data = data;
  latch_open(2);
}
void pool_stop() { latch_wait(3); }

static char *letter;
void mail_send(const char *text) {
  letter = static_cast<char *>(malloc(strlen(text) + 1));
  strcpy(letter, text);
  latch_open(1);
}
void mail_receive(char *text) {
  latch_wait(1);
  strcpy(text, letter);
  free(letter);
}

void wait_and_throw(int which) {
  latch_wait(which);
  throw 7;
}
void wait_and_jump(int which, jmp_buf where) {
  latch_wait(which);
  longjmp(where, 1);
}

double mixed(int a, long b, char c, short d, long e, long f, long g, double h, float i, large j, long double k) {
  return a + 2 * b + 3 * c + 4 * d + 5 * e + 6 * f + 7 * g + 8 * h + 9 * i + 10 * j.words[299] + 11 * k;
}
large doubled(large value) {
  for (long &word : value.words) word *= 2;
  return value;
}
pair paired(long whole, double real) { return {whole, real}; }
long double halved(long double value) { return value / 2; }
double summed(int count, ...) {
  va_list rest;
  va_start(rest, count);
  double sum = 0;
  while (count--) sum += va_arg(rest, double);
  va_end(rest);
  return sum;
}
__m256d added(__m256d a, __m256d b) { return a + b; }

// The innermost call jumps within the library, as an interpreter does for an error.
int recurse(int depth, int (*callback)(int)) {
  jmp_buf here;
  if (setjmp(here)) return 0;
  if (depth == 0) longjmp(here, 1);
  return callback(depth - 1) + 1;
}

void handler() { latch_open(0); }
int is_own_handler(void (*other)()) { return other == handler; }
