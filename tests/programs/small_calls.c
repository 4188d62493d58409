// One race through each of the calls that an optimiser likes to expand in place.
#include <string.h>

#include "in_turn.h"

// Link-time optimisation would drop what nothing reads.
__attribute__((used)) char buffers[8][64], source[64];
__attribute__((used)) int answers[2];

static void first(void) {
  for (int i = 0; i < 8; i++) buffers[i][0] = 'a';
}

static void second(void) {
  memset(buffers[0], 0, 24); // <- site
  memcpy(buffers[1], source, 24); // <- site
  memmove(buffers[2], source, 24); // <- site
  strcpy(buffers[3], "hello world"); // <- site
  strncpy(buffers[4], "hello", 12); // <- site
  answers[0] = memcmp(buffers[5], source, 8) == 0; // <- site
  answers[1] = strcmp(buffers[6], "a"); // <- site
}

int main(void) {
  in_turn(first, second);
  return 0;
}
