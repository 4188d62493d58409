// The tests assert this file's line numbers.
extern "C" void mark_call(const char *name);
extern "C" void mark_variable(const char *name, const void *address);

namespace bank {
volatile int total;

template <typename T> struct Account {
  __attribute__((always_inline)) void deposit(T amount) {
    mark_call("inlined");
    total = amount;
  }
};

static __attribute__((noinline)) void pay() {
  static long calls;
  Account<int>().deposit(1);
  mark_variable("calls", &calls);
}
} // namespace bank

extern "C" void subject() {
  bank::pay();
  mark_variable("total", (const void *)&bank::total);
}
