// To be built without instrumentation. Races through memset when two threads call it.
#include <string.h>

char scratch[64];
size_t scratch_size = sizeof scratch;

void count_call(void) { memset(scratch, 0, scratch_size); }
