// Races with a library that has been unloaded, and that another has followed.
#include <dlfcn.h>

#include "in_turn.h"

int shared;

static void use_and_unload(void) {
  void *first = dlopen("./libfirst.so", RTLD_NOW);
  ((void (*)(int *))dlsym(first, "first"))(&shared);
  dlclose(first);
  dlopen("./libsecond.so", RTLD_NOW);
}

static void overwrite(void) { shared = 2; }

int main(void) { in_turn(use_and_unload, overwrite); }
