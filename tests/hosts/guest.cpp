// A C++ library for a host that does not have the C++ library. `run(1)` races.
#include <atomic>
#include <future>
#include <map>
#include <stdexcept>
#include <string>
#include <thread>

static std::map<std::string, int> &table() {
  static std::map<std::string, int> made{{std::string(40, 'k'), 0}};
  return made;
}

extern "C" int run(int is_racy) {
  std::atomic<int> stage{0};
  auto await = [&](int wanted) {
    while (stage.load(std::memory_order_relaxed) < wanted) std::this_thread::yield();
  };
  std::exception_ptr error = std::make_exception_ptr(std::runtime_error("no"));
  int length = 0;
  std::thread other([&, error]() mutable {
    table();
    if (is_racy) table().begin()->second = 1; // <- site
    try {
      std::rethrow_exception(std::move(error));
    } catch (std::runtime_error &caught) {
      caught = std::runtime_error("never");
    }
    stage.store(1, std::memory_order_relaxed);
  });
  await(1);
  table().begin()->second = 2; // <- site
  error = nullptr;
  other.join();
  std::async(std::launch::async, [&] { length = table().begin()->first.size(); }).get();
  return length != 40;
}
