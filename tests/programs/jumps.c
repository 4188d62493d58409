// Races once after each way of leaving a function without returning from it.
#include <setjmp.h>
#include <signal.h>
#include <ucontext.h>

#include "in_turn.h"

int after_jump, after_handler, in_coroutine, after_coroutine;
static sigjmp_buf recovery;
static ucontext_t coroutine, host;

static void write_all(void) { after_jump = after_handler = in_coroutine = after_coroutine = 1; }

static void escape(int number) { siglongjmp(recovery, number); }
static void descend(int depth, void (*leave)(int)) {
  depth ? descend(depth - 1, leave) : leave(SIGUSR1);
}
static void signal_self(int number) { raise(number); }

static void yield(void) { swapcontext(&coroutine, &host); }
static void step(int value) {
  yield();
  in_coroutine = value;
}
static void body(int a, int b, int c, int d, int e, int f, int g, int h) {
  step(a + b + c + d + e + f + g + h);
}
static void resume(void) { swapcontext(&host, &coroutine); }

static void wander(void) {
  if (!sigsetjmp(recovery, 0)) descend(9, escape);
  after_jump = 2;
  signal(SIGUSR1, escape);
  if (!sigsetjmp(recovery, 1)) descend(9, signal_self);
  after_handler = 2;

  static char stack[1 << 17];
  getcontext(&coroutine);
  coroutine.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack};
  coroutine.uc_link = &host;
  makecontext(&coroutine, (void (*)(void))body, 8, 1, 2, 3, 4, 5, 6, 7, 8);
  resume();
  resume();
  after_coroutine = 2;
}

int main(void) {
  in_turn(write_all, wander);
  return in_coroutine == 36 ? 0 : 1;
}
