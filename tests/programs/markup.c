// A race whose thread name and source line are full of other formats' syntax.
#define _GNU_SOURCE
#include "in_turn.h"

int total;

static void first(void) {
  pthread_setname_np(pthread_self(), "<s id=x>\"&\033[1m");
  total = 1; // </script><s id=y> ]]> %0A
}

static void second(void) {
  total = 2; // <- site
}

int main(void) {
  in_turn(first, second);
  return 0;
}
