// Runs litmus tests, and appends `INDEX OUTCOME` to the file `outcomes` for each.
//
// An argument is one test: threads separated by `|`, and after `/` what the main thread does once
// it has joined them. An operation is four characters: store, load, add or fence; x or y; a digit;
// and relaxed, acquire/release or seq_cst. The outcome is the digits that were loaded.

#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>

static atomic_int cells[2];

struct part {
  const char *code;
  char seen[8];
  pthread_t thread;
};

#define BY_ORDER(order, middle, call) \
  (order == 'r' ? call(memory_order_relaxed) : order == 'a' ? call(middle) : call(memory_order_seq_cst))
#define STORE(order) atomic_store_explicit(cell, value, order)
#define LOAD(order) atomic_load_explicit(cell, order)
#define ADD(order) atomic_fetch_add_explicit(cell, value, order)
#define FENCE(order) atomic_thread_fence(order)

static void *run(void *argument) {
  struct part *part = argument;
  char *seen = part->seen;
  for (const char *op = part->code; *op && !strchr("|/", *op); op += 4) {
    atomic_int *cell = &cells[op[1] == 'y'];
    int value = op[2] - '0';
    if (op[0] == 's') BY_ORDER(op[3], memory_order_release, STORE);
    if (op[0] == 'l') *seen++ = '0' + BY_ORDER(op[3], memory_order_acquire, LOAD);
    if (op[0] == 'a') (void)BY_ORDER(op[3], memory_order_acq_rel, ADD);
    if (op[0] == 'f') BY_ORDER(op[3], memory_order_acq_rel, FENCE);
  }
  return NULL;
}

int main(int count, char **tests) {
  FILE *outcomes = fopen("outcomes", "a");
  setlinebuf(outcomes);
  for (int test = 1; test < count; test++) {
    struct part parts[5] = {{tests[test]}};
    int threads = 1;
    for (const char *at = tests[test]; (at = strchr(at, '|')); threads++) parts[threads].code = ++at;
    cells[0] = cells[1] = 0;
    for (int i = 0; i < threads; i++) pthread_create(&parts[i].thread, NULL, run, &parts[i]);
    for (int i = 0; i < threads; i++) pthread_join(parts[i].thread, NULL);
    const char *last = strchr(tests[test], '/');
    parts[threads].code = last ? last + 1 : "";
    run(&parts[threads]);
    fprintf(outcomes, "%d %s%s%s%s%s\n", test - 1, parts[0].seen, parts[1].seen, parts[2].seen, parts[3].seen, parts[4].seen);
  }
  return 0;
}
