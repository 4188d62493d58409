// One race through each form that a vectoriser gives to plain code.
// With an argument the threads are ordered, and there is none.
#include "in_turn.h"

#define COUNT 1024
#define APART __attribute__((noinline))

struct counters { long a, b, c, d; } counters;
struct pixel { int red, green, blue; } pixels[COUNT];
int totals[COUNT], few[16], marks[COUNT], wanted[COUNT], table[COUNT], indices[COUNT], out[COUNT];
int answer;

static void first(void) {
  counters.c = pixels[40].green = totals[40] = few[9] = marks[40] = table[0] = 1;
}

APART void count(struct counters *it) { it->a++, it->b++, it->c++, it->d++; } // <- site

APART void add(int *to) {
  for (int i = 0; i < COUNT; i++) to[i] += 3; // <- site
}

APART int sum(const int *of) {
  int sum = 0;
  for (int i = 0; i < 16; i++) sum += of[i]; // <- site
  return sum;
}

APART void grey(int *restrict to, const struct pixel *restrict from) {
  for (int i = 0; i < COUNT; i++) to[i] = from[i].red + from[i].green * from[i].blue; // <- site
}

APART void mark(int *restrict to, const int *restrict where) {
  for (int i = 0; i < COUNT; i++)
    if (where[i]) to[i] = 3; // <- site
}

APART void gather(int *restrict to, const int *restrict from, const int *restrict at) {
  for (int i = 0; i < COUNT; i++) to[i] = from[at[i]]; // <- site
}

static void second(void) {
  wanted[40] = 1;
  count(&counters);
  add(totals);
  answer = sum(few);
  grey(out, pixels);
  mark(marks, wanted);
  gather(out, table, indices);
}

static void nothing(void) {}

int main(int arguments, char **words) {
  if (arguments > 1) first();
  in_turn(arguments > 1 ? nothing : first, second);
  return 0;
}
