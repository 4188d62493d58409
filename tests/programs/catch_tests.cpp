#include <catch2/catch.hpp>

#include "clash.h"

TEST_CASE("counts hits, twice [sic]") { clash(); }

TEST_CASE("is calm") {}

TEST_CASE("resets") {
  SECTION("inner") { clash(); }
}
