// A race whose earlier access is followed by as many other writes as the argument says.
#include <stdlib.h>

#include "in_turn.h"

long total, *filler, count;

static void first(void) {
  total = 1; // <- site
  for (long i = 0; i < count; i++) filler[i] = i;
}

static void second(void) {
  total = 2; // <- site
}

int main(int argc, char **argv) {
  count = atol(argv[argc - 1]);
  filler = calloc(count, sizeof *filler);
  in_turn(first, second);
  return 0;
}
