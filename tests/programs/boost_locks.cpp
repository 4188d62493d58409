// Uses Boost's locks in the way that the argument names. With -DOTHER_FILE, it is one function that
// can be built without debug information.
#include <boost/thread/shared_mutex.hpp>

#ifdef OTHER_FILE
__attribute__((flatten)) void unlock_elsewhere(boost::shared_mutex &mutex) { mutex.unlock(); }
#else
#include <sched.h>

#include <atomic>
#include <string>
#include <thread>

void unlock_elsewhere(boost::shared_mutex &mutex);

static boost::shared_mutex first, second;
static boost::mutex plain;
static boost::condition_variable ready;
static long value, upgrades, sum[4];
static std::atomic<int> step;

static void meet(int count) {
  step.fetch_add(1, std::memory_order_relaxed);
  while (step.load(std::memory_order_relaxed) < count) sched_yield();
}

// Nothing orders the two.
static void in_turn(void (*earlier)(), void (*later)()) {
  std::thread other([=] { earlier(), meet(0); });
  meet(2);
  later();
  other.join();
}

static void use_every_way(int own) {
  for (int round = 0; round < 100; round++) {
    first.lock(), value++, sched_yield(), first.unlock();
    first.lock_shared(), sum[own] += value, sched_yield(), first.unlock_shared();
    first.lock_upgrade(), sum[own] += value;
    first.unlock_upgrade_and_lock(), value++;
    first.unlock_and_lock_upgrade(), sum[own] += value;
    first.unlock_upgrade_and_lock_shared(), sum[own] += value, first.unlock_shared();
    if (first.try_lock()) value++, first.unlock_and_lock_shared(), sum[own] += value, first.unlock_shared();
    if (first.try_lock_shared()) sum[own] += value, first.unlock_shared();
    if (first.timed_lock(boost::posix_time::microseconds(100))) value++, first.unlock();
  }
}

static void write_as_reader() { first.lock_shared(), value++, first.unlock_shared(); }
static void write_as_upgrader() { first.lock_upgrade(), upgrades++, first.unlock_upgrade(); }
static void forwards() { first.lock(), second.lock(), second.unlock(), first.unlock(); }
static void backwards() { second.lock(), first.lock(), first.unlock(), second.unlock(); }

int main(int, char **arguments) {
  std::string way = arguments[1];
  if (way == "contended") {
    std::thread one(use_every_way, 1), two(use_every_way, 2);
    use_every_way(0);
    one.join(), two.join();
  }
  if (way == "upgraders") in_turn(write_as_upgrader, write_as_upgrader);
  if (way == "backing-off")
    in_turn(forwards, [] {
      second.lock();
      if (first.try_lock()) first.unlock();
      second.unlock();
    });
  if (way == "elsewhere") {
    auto write = [] { first.lock(), value++, unlock_elsewhere(first); };
    in_turn(write, write);
  }
  // The consumer comes too late to wait.
  auto consume = [] { plain.lock(), plain.unlock(), value++; };
  if (way == "signalled") in_turn([] { value++, plain.lock(), plain.unlock(), ready.notify_one(); }, consume);
  if (way == "unsignalled") in_turn([] { value++, plain.lock(), plain.unlock(); }, consume);
  if (way == "readers") in_turn(write_as_reader, write_as_reader);
  if (way == "inversion") in_turn(forwards, backwards);
  if (way == "deadlock") {
    std::thread other([] { first.lock(), meet(2), second.lock_shared(); });
    second.lock(), meet(2), first.lock();
  }
}
#endif
