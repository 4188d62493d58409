// The tests assert this file's line numbers.
void mark_call(const char *name);
void mark_variable(const char *name, const void *address);

long table[8] = {1};
static volatile int zeroed;

static inline __attribute__((always_inline)) void inner(void) {
  mark_call("inlined");
  zeroed++;
}

static __attribute__((noinline)) void hidden(void) {
  static short calls;
  mark_variable("calls", &calls);
  inner();
}

void subject(void) {
  hidden();
  mark_call("exported");
  mark_variable("table", &table[3]);
  mark_variable("zeroed", (const void *)&zeroed);
}
