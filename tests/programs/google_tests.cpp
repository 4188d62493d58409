#include <gtest/gtest.h>

#include "clash.h"

TEST(Stats, counts_hits) { clash(); }

TEST(Stats, is_calm) {}

struct Sizes : testing::TestWithParam<int> {};
TEST_P(Sizes, fill) {
  if (GetParam() > 0) clash();
}
INSTANTIATE_TEST_SUITE_P(All, Sizes, testing::Values(0, 1, 2));

TEST(Waits, for_itself) {
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  pthread_mutex_lock(&mutex);
  pthread_mutex_lock(&mutex);
}

TEST(Waits, never_runs) {}
