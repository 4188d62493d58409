// Counts under a lock that only racewarden.h tells of. It is valid C and C++.
#include <racewarden.h>

static int word, calls, tolerated;

#ifdef __cplusplus
extern "C"
#endif
void count_call(void) {
  RACEWARDEN_THREAD_NAME("counter");
  RACEWARDEN_BENIGN_RACE(&tolerated, sizeof tolerated);
  tolerated++;

  RACEWARDEN_BEFORE_LOCK(&word, RACEWARDEN_EXCLUSIVE);
  word = 1;
  RACEWARDEN_AFTER_LOCK(&word, RACEWARDEN_EXCLUSIVE);
  calls++;
  RACEWARDEN_BEFORE_UNLOCK(&word, RACEWARDEN_EXCLUSIVE);
  word = 0;
  RACEWARDEN_AFTER_UNLOCK(&word, RACEWARDEN_EXCLUSIVE);

  static int handed_over, ignored;
  RACEWARDEN_ACQUIRE(&handed_over);
  handed_over++;
  RACEWARDEN_RELEASE(&handed_over);

  RACEWARDEN_IGNORE_BEGIN();
  tolerated = ignored++;
  RACEWARDEN_IGNORE_END();
}
