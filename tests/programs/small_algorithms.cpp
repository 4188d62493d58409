// One race through each algorithm that the standard library turns into a small built-in call.
// With an argument the threads are ordered, and there is none.
#include <algorithm>
#include <string>

#include "in_turn.h"

__attribute__((used)) char buffers[5][64], source[64];

static void first() {
  for (auto &buffer : buffers) buffer[1] = 'a';
}

static void second() {
  std::fill(buffers[0], buffers[0] + 16, 'k'); // <- site
  std::copy(source, source + 24, buffers[1]); // <- site
  std::copy_backward(source, source + 3, buffers[2] + 3); // <- site
  std::char_traits<char>::copy(buffers[3], source, 24); // <- site
  __builtin_memcpy(buffers[4], source, std::integral_constant<int, 3>::value << 2); // <- site
}

#ifdef __has_builtin
#if !__has_builtin(__builtin_memcpy)
#error the built-in function is hidden
#endif
#endif

int main(int count, char **) {
  if (count > 1) first();
  in_turn(count > 1 ? [] {} : first, second);
}
