// A child that is cut off from the run in the way that the first argument names. It races if there is
// a second argument.
#define _GNU_SOURCE
#include <fcntl.h>
#include <spawn.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "in_turn.h"

int total;

static void add(void) { total++; }
static void rest(void) {}

int main(int argc, char **argv) {
  char *command[] = {argv[0], "child", argv[2], NULL}, *environment[] = {"LANG=C", NULL};
  pid_t child;
  if (!strcmp(argv[1], "spawn")) {
    if (posix_spawn(&child, argv[0], NULL, NULL, command, environment)) return 1;
    return wait(NULL) < 0;
  }
  if (strcmp(argv[1], "child") && fork()) return wait(NULL) < 0;
  if (!strcmp(argv[1], "exec")) execve(argv[0], command, environment);
  if (!strcmp(argv[1], "orphan") && fork()) return 0;
  if (!strcmp(argv[1], "orphan")) execve(argv[0], command, environment);
  if (!strcmp(argv[1], "size")) setrlimit(RLIMIT_FSIZE, &(struct rlimit){0, 0});
  if (!strcmp(argv[1], "descriptors")) {
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){32, 32});
    while (open("/dev/null", O_RDONLY) >= 0) {}
  }
  in_turn(add, argc > 2 ? add : rest);
  return 0;
}
