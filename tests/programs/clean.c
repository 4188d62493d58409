// No race. Copies its input to its output, then does what the argument says or exits with it.
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int main(int argc, char **argv) {
  for (int c; (c = getchar()) != EOF;) putchar(c);
  fflush(stdout);
  if (argc < 2) return 0;
  if (!strcmp(argv[1], "kill")) raise(SIGKILL);
  if (!strcmp(argv[1], "hang")) pause();
  return atoi(argv[1]);
}
