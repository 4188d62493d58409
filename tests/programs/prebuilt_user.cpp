// Uses the library of prebuilt.h in the way that the first argument names. With a second argument, a
// write comes too late for the library to order it.
#include <assert.h>
#include <pthread.h>
#include <sched.h>
#include <string.h>

#include <string>
#include <thread>

#include "prebuilt.h"

static long early, late;
static bool is_racy;
static int has_begun, is_done;

static void finish() {
  while (!__atomic_load_n(&has_begun, __ATOMIC_RELAXED)) sched_yield();
  if (is_racy) late = 1;  // <- site
  __atomic_store_n(&is_done, 1, __ATOMIC_RELAXED);
}

static void use() {
  __atomic_store_n(&has_begun, 1, __ATOMIC_RELAXED);
  while (!__atomic_load_n(&is_done, __ATOMIC_RELAXED)) sched_yield();
  early++;
  late++;  // <- site
}

template <class Open, class Wait> static void hand_over(Open open, Wait wait) {
  std::thread other([=] {
    early = 1;
    open();
    finish();
  });
  wait();
  use();
  other.join();
}

static void open_latch() { latch_open(0); }

static void catch_it() {
  // The unwinder must give these registers back.
  long kept = 0;
  for (int round = 0; round < 3; round++) try {
      wait_and_throw(0);
    } catch (int thrown) {
      kept += thrown + round;
    }
  assert(kept == 24);
}

static void jump_out() {
  jmp_buf here;
  if (!setjmp(here)) wait_and_jump(0, here);
}

static int descend(int depth) { return recurse(depth, descend); }
static int descend_and_throw(int depth) { return depth == 1 ? throw 1 : recurse(depth, descend_and_throw); }

__attribute__((target("avx"))) static void pass_vectors() {
  __m256d sum = added(__m256d{1, 2, 3, 4}, __m256d{10, 20, 30, 40});
  assert(sum[0] == 11 && sum[3] == 44);
}

static void pass_arguments() {
  large value = {};
  value.words[299] = 10;
  assert(mixed(1, 2, 3, 4, 5, 6, 7, 8, 9, value, 11) == 506);
  assert(doubled(value).words[299] == 20);
  assert(paired(3, 0.5).whole == 3 && paired(3, 0.5).real == 0.5);
  assert(halved(5) == 2.5);
  assert(summed(10, 1., 2., 3., 4., 5., 6., 7., 8., 9., 10.) == 55);
  if (__builtin_cpu_supports("avx")) pass_vectors();
  assert(is_own_handler(handler));
  assert(descend(100) == 100);
  try {
    descend_and_throw(100);
    assert(false);
  } catch (int) {
  }
  std::thread([] { recurse(1, [](int) -> int { pthread_exit(nullptr); }); }).join();
}

int main(int count, char **arguments) {
  std::string way = arguments[1];
  is_racy = count > 2;
  if (way == "latch") hand_over([] { latch_open(0); }, [] { latch_wait(0); });
  if (way == "pointers") {
    static void (*volatile open)(int) = latch_open, (*volatile wait)(int) = latch_wait;
    hand_over([] { open(0); }, [] { wait(0); });
  }
  if (way == "throw") hand_over(open_latch, catch_it);
  if (way == "jump") hand_over(open_latch, jump_out);
  if (way == "mail")
    hand_over([] { mail_send("a letter"); }, [] {
      char text[16];
      mail_receive(text);
      assert(!strcmp(text, "a letter"));
    });
  if (way == "callback") {
    pool_start();
    early = 1;
    pool_submit([](void *) { use(); }, nullptr);
    finish();
    pool_stop();
    early++;
  }
  if (way == "arguments") pass_arguments();
}
