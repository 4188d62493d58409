// Hands a variable over through liburcu, which is only reached with dlopen. The argument names the
// library to open: liburcu itself, or this file built as a library that needs it.
#include <dlfcn.h>
#include <stdlib.h>

#ifdef PLUGIN
#include <urcu/urcu-memb.h>
void *publish(void **place, void *pointer) { return rcu_set_pointer_sym(place, pointer); }
void *follow(void *pointer) { return rcu_dereference_sym(pointer); }
#else
#include "in_turn.h"

static void *(*publish)(void **, void *), *(*follow)(void *);
static void *shared;
static int value;

static void *either(void *library, const char *first, const char *second) {
  void *found = dlsym(library, first);
  return found ? found : dlsym(library, second);
}

static void produce(void) {
  value++;
  publish(&shared, &value);
}

static void consume(void) { ++*(int *)follow(shared); }

int main(int count, char **arguments) {
  for (int round = 0; round < 3; round++) {
    void *library = dlopen(arguments[1], round % 2 ? RTLD_NOW : RTLD_LAZY);
    publish = either(library, "publish", "rcu_set_pointer_sym");
    follow = either(library, "follow", "rcu_dereference_sym");
    in_turn(produce, consume);
    dlclose(library);
  }
  return value != 6;
}
#endif
