// Races if its first argument is "loud".

#include <string.h>

#include "clash.h"

int main(int count, char **arguments) {
  if (count > 1 && strcmp(arguments[1], "loud") == 0) clash();
  return 0;
}
