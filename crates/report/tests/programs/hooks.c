// Plays the runtime's part: prints the stack of each event, and at exit the process's modules.
#define _GNU_SOURCE
#include <execinfo.h>
#include <link.h>
#include <stdio.h>
#include <sys/auxv.h>

// The stack begins in this function, so it holds a frame of the runtime.
__attribute__((noinline)) void __tsan_event(const char *name, const void *address) {
  void *stack[256];
  int depth = backtrace(stack, 256);
  printf("event %s %lu", name, (unsigned long)address);
  for (int i = 0; i < depth; i++) printf(" %lu", (unsigned long)stack[i]);
  printf("\n");
}

void __interceptor__ZdlPv(const char *name, const void *address) { __tsan_event(name, address); }
void release(const char *, const void *) __attribute__((alias("__interceptor__ZdlPv")));

static int print_module(struct dl_phdr_info *module, size_t size, void *unused) {
  unsigned long end = 0;
  for (int i = 0; i < module->dlpi_phnum; i++) {
    const ElfW(Phdr) *segment = &module->dlpi_phdr[i];
    if (segment->p_type == PT_LOAD) end = segment->p_vaddr + segment->p_memsz;
  }
  const char *path = *module->dlpi_name ? module->dlpi_name : (char *)getauxval(AT_EXECFN);
  printf("module %lu %lu %s\n", module->dlpi_addr, module->dlpi_addr + end, path);
  return 0;
}

__attribute__((destructor)) static void print_modules(void) { dl_iterate_phdr(print_module, 0); }
