// Defines the hooks that ThreadSanitizer calls, uses its queries, and prints what they say.
#include <assert.h>
#include <sanitizer/allocator_interface.h>
#include <sanitizer/tsan_interface.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "in_turn.h"

const char *__tsan_locate_address(void *, char *, size_t, void **, size_t *);
void AnnotateThreadName(const char *, int, const char *), AnnotateIgnoreSyncBegin(const char *, int);

long total;
int is_initialised, verdict = -1, mallocs, frees;
void *volatile block;

void __tsan_on_initialize(void) { is_initialised = 1; }

int __tsan_on_finalize(int failed) {
  dprintf(1, "finalize %d\n", failed);
  return verdict < 0 ? failed : verdict;
}

void __sanitizer_report_error_summary(const char *summary) { dprintf(1, "%s\n", summary); }

void __tsan_on_report(void *report) {
  const char *kind, *name;
  int unused, accesses, threads, thread, size, is_write;
  void *trace[4], *address;
  uint64_t kernel_id;
  assert(report == __tsan_get_current_report());
  __tsan_get_report_data(report, &kind, &unused, &unused, &accesses, &unused, &unused, &threads, &unused, trace, 4);
  assert(__tsan_get_report_mop(report, 1, &thread, &address, &size, &is_write, &unused, trace, 4));
  assert(!__tsan_get_report_mop(report, 2, &thread, &address, &size, &is_write, &unused, trace, 4));
  assert(address == &total && thread == 1 && is_write);
  char place[200];
  __sanitizer_symbolize_pc(trace[0], "%f", place, sizeof place);
  __tsan_get_report_thread(report, 1, &thread, &kernel_id, &unused, &name, &unused, trace, 4);
  dprintf(1, "%s: %d accesses, %d threads, %d bytes in %s of %s\n", kind, accesses, threads, size, place, name);
}

static void last_words(void) { __sanitizer_print_stack_trace(); }

static void deposit(void) {
  AnnotateThreadName(__FILE__, __LINE__, "teller");
  total = 1;
}
static void withdraw(void) { total = 2; }
static void stop_ordering(void) { AnnotateIgnoreSyncBegin(__FILE__, __LINE__); }
static void nothing(void) {}

static void on_malloc(const volatile void *address, size_t size) { mallocs += size == 1234; }
static void on_free(const volatile void *address) { frees += address == block; }

static void ask(void) {
  assert(__sanitizer_install_malloc_and_free_hooks(on_malloc, on_free) == 1);
  size_t before = __sanitizer_get_current_allocated_bytes(), size;
  char *bytes = block = malloc(1234), name[20];
  assert(__sanitizer_get_current_allocated_bytes() == before + 1234);
  assert(__sanitizer_get_heap_size() == before + 1234 + __sanitizer_get_free_bytes());
  assert(__sanitizer_get_ownership(bytes) && !__sanitizer_get_ownership(bytes + 1));
  assert(__sanitizer_get_allocated_size(bytes) == 1234);
  assert(__sanitizer_get_allocated_begin(bytes + 1233) == bytes);
  void *start;
  assert(!strcmp(__tsan_locate_address(bytes + 9, name, sizeof name, &start, &size), "heap"));
  assert(start == bytes && size == 1234);
  free(block);
  assert(!__sanitizer_get_ownership(block) && mallocs == 1 && frees == 1);

  assert(!strcmp(__tsan_locate_address(name, name, sizeof name, &start, &size), "stack"));
  __sanitizer_symbolize_global(&total, "<%g>", name, sizeof name);
  assert(!strcmp(name, "<total>"));
  __sanitizer_symbolize_pc(__builtin_return_address(0), "%f and more", name, 6);
  assert(!memcmp(name, "main\0", 6));
  assert(__sanitizer_get_module_and_offset_for_pc(ask, name, 2, &start) && !strcmp(name, "/"));
}

int main(int count, char **words) {
  assert(is_initialised && !__sanitizer_get_report_path());
  __sanitizer_set_death_callback(last_words);
  for (int i = 1; i < count; i++) {
    if (!strcmp(words[i], "race")) in_turn(deposit, withdraw);
    if (!strcmp(words[i], "ask")) ask();
    if (!strcmp(words[i], "region")) in_turn(stop_ordering, nothing);
    if (!strcmp(words[i], "forgive")) verdict = 0;
    if (!strcmp(words[i], "fail")) verdict = 1;
    if (!strcmp(words[i], "log")) __sanitizer_set_report_path("log"), puts(__sanitizer_get_report_path());
  }
  return 7;
}
