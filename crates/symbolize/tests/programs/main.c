// Prints the addresses that `subject` marks, and then where each module is loaded.
#define _GNU_SOURCE
#include <link.h>
#include <stdio.h>

void subject(void);

void mark_variable(const char *name, const void *address) {
  printf("address %s %lu\n", name, (unsigned long)address);
}

void mark_call(const char *name) {
  mark_variable(name, (char *)__builtin_return_address(0) - 1);
}

static int print_module(struct dl_phdr_info *module, size_t size, void *program) {
  unsigned long start = -1, end = 0;
  for (int i = 0; i < module->dlpi_phnum; i++) {
    const ElfW(Phdr) *segment = &module->dlpi_phdr[i];
    unsigned long first = module->dlpi_addr + segment->p_vaddr;
    if (segment->p_type != PT_LOAD) continue;
    if (first < start) start = first;
    if (first + segment->p_memsz > end) end = first + segment->p_memsz;
  }
  const char *path = *module->dlpi_name ? module->dlpi_name : program;
  printf("module %lu %lu %lu %s\n", module->dlpi_addr, start, end, path);
  return 0;
}

int main(int argc, char **argv) {
  subject();
  return dl_iterate_phdr(print_module, argv[0]);
}
