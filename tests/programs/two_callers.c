// One line races twice, on two variables and below two callers.
#include "in_turn.h"

int visits, errors;

static void bump(int *counter) { ++*counter; }
static void count_visit(void) { bump(&visits); }
static void count_error(void) { bump(&errors); }

#ifdef DEFAULTS
const char *__tsan_default_suppressions(void) { return DEFAULTS; }
#endif
#ifdef OPTIONS
const char *__tsan_default_options(void) { return OPTIONS; }
#endif

int main(void) {
  in_turn(count_visit, count_visit);
  in_turn(count_error, count_error);
  return 7;
}
