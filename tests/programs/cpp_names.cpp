// A race under frames whose names each demangler spells in its own way.

#include <array>
#include <vector>

#include "in_turn.h"

int total;

template <class T> void bump(T &value) { value++; }
void count(const std::vector<int> &, std::array<int, 2>) { bump(total); }
inline void visit() {
  [] { count({}, {}); }();
}

int main() { in_turn(visit, visit); }
