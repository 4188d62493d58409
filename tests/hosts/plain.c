// Prints what a preloaded runtime could change in a program that loads no instrumented library.
#include <errno.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#ifndef ONE_VERSION
// This version refuses an empty buffer, and today's does not.
__asm__(".symver fmemopen, fmemopen@GLIBC_2.2.5");
#endif

static void *wait_for_ever(void *nothing) {
  for (;;) pause();
}

static void once(void) { puts("once"); }

int main(int count, char **arguments) {
  printf("errno %d\n", errno);
  for (int index = 1; index < count; index++) printf("[%s]\n", arguments[index]);
  printf("empty stream %d\n", fmemopen(arguments[0], 0, "r") != 0);

  static pthread_once_t control = PTHREAD_ONCE_INIT;
  pthread_once(&control, once);
  sigjmp_buf landing;
  if (!sigsetjmp(landing, 1)) siglongjmp(landing, 1);

  pthread_t thread;
  void *result;
  pthread_create(&thread, 0, wait_for_ever, 0);
  pthread_cancel(thread);
  pthread_join(thread, &result);
  printf("cancelled %d\n", result == PTHREAD_CANCELED);

  int status;
  fflush(stdout);
  if (!fork()) _exit(7);
  wait(&status);
  printf("child %d, next descriptor %d\n", WEXITSTATUS(status), dup(0));
  return 0;
}
