// Dies in a second thread, in the way that its argument names.
#include <assert.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

static volatile int zero;
static void *volatile nowhere;

static int recurse(int depth) {
  volatile char frame[200];
  frame[zero] = 1;
  return depth < 0 ? 0 : recurse(depth + 1) + frame[0];
}

static void *fail(void *how) {
  if (!strcmp(how, "store")) *(int *)nowhere = 1;
  if (!strcmp(how, "library")) zero = strlen(nowhere);
  if (!strcmp(how, "atomic")) atomic_fetch_add((atomic_int *)nowhere, 1);
  if (!strcmp(how, "jump")) ((void (*)(void))nowhere)();
  if (!strcmp(how, "divide")) zero = 7 / zero;
  if (!strcmp(how, "overflow")) recurse(0);
  assert(strcmp(how, "assert"));
  return 0;
}

static void *work(void *how) { return fail(how); }

int main(int count, char **arguments) {
  pthread_t thread;
  pthread_create(&thread, 0, work, arguments[count - 1]);
  return pthread_join(thread, 0);
}
