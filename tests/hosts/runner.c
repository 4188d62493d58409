// A plain program that calls `run` in the library that it is given, with 0 if there is a further argument.
#include <dlfcn.h>
#include <stdio.h>

int main(int count, char **arguments) {
  void *library = dlopen(arguments[1], RTLD_NOW);
  if (!library) return fprintf(stderr, "%s\n", dlerror()), 1;
  return ((int (*)(int))dlsym(library, "run"))(count == 2);
}
