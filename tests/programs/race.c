// One race, as both C and C++. The argument says how the process ends afterwards.
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "in_turn.h"

int total;
static const char *ending = "";

static void first(void) {
  total = 1; // <- site
}

static void second(void) {
  total = 2; // <- site
  if (!strcmp(ending, "crash")) raise(SIGSEGV);
  if (!strcmp(ending, "abort")) abort();
  if (!strcmp(ending, "_exit")) _exit(0);
  if (!strcmp(ending, "exec")) execlp("true", "true", (char *)0);
  if (!strcmp(ending, "kill")) raise(SIGKILL);
  if (!strcmp(ending, "hang")) pause();
}

int main(int argc, char **argv) {
  if (argc > 1) ending = argv[1];
  in_turn(first, second);
  puts("finished");
  return 0;
}
