// Each marked line calls libstdc++.so, which calls the runtime.

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <thread>

std::atomic<int> turn;
int counter;
std::mutex mutex;
std::condition_variable never;

static void count(int mine) {
  while (turn.load(std::memory_order_relaxed) != mine) std::this_thread::yield();
  counter = 1;
  turn.store(mine + 1, std::memory_order_relaxed);
}

static void wait() {
  std::unique_lock<std::mutex> lock(mutex);
  while (true) never.wait(lock); // <- site
}

int main() {
  std::thread first(count, 0); // <- site
  std::thread second(count, 1); // <- site
  first.join();
  second.join();
  std::thread waiter(wait); // <- site
  waiter.join(); // <- site
}
