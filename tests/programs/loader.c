// Loads library.c at run time and calls it from two threads.
#include <dlfcn.h>
#include <stdio.h>

#include "in_turn.h"

int main(void) {
  void *library = dlopen("./libcalls.so", RTLD_NOW);
  if (!library) {
    fprintf(stderr, "%s\n", dlerror());
    return 1;
  }
  void (*count_call)(void) = (void (*)(void))dlsym(library, "count_call");
  in_turn(count_call, count_call);
  return dlclose(library);
}
