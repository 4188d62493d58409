// The same two lines race on many variables, in many threads.
#include "in_turn.h"

long slots[1000];

static void first(void) {
  for (int i = 0; i < 1000; i++) slots[i] = 1; // <- site
}

static void second(void) {
  for (int i = 0; i < 1000; i++) slots[i] = 2; // <- site
}

int main(void) {
  for (int round = 0; round < 10; round++) in_turn(first, second);
  return 0;
}
