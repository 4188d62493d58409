// Races that lie so close to others that one could be taken for a repeat of the other.
#include <stdlib.h>
#include <string.h>

#include "in_turn.h"

volatile long total;
long logged, billed;
struct account {
  long visits, balance;
  int reads, writes;
} *account;

static void add(void) { total = 5; }
static void log_progress(void) { logged = total; }
static void send_bill(void) { billed = total; }
static void read_twice(void) { log_progress(), send_bill(); }

static void count_visit(void) { account->visits = 1; }
static void pay(void) { account->balance = 2; }
static void count_read(void) { account->reads = 3; }
static void count_write(void) { account->writes = 4; }
static void fill(void) { count_visit(), pay(), count_read(), count_write(); }
static void close_account(void) { free(account); }

int main(int argc, char **argv) {
  account = malloc(sizeof *account);
  if (!strcmp(argv[argc - 1], "reads")) in_turn(add, read_twice);
  if (!strcmp(argv[argc - 1], "fields")) in_turn(fill, close_account);
  return 0;
}
