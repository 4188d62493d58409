// Calls library.c from two threads.
#include "in_turn.h"

void count_call(void);

int main(void) {
  in_turn(count_call, count_call);
  return 0;
}
