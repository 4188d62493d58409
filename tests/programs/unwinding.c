// Calls each kind of hook and interceptor under the stepper. With `backtrace` it unwinds from every
// instruction. With `cancel` it cancels a thread at every instruction.

#define _GNU_SOURCE
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

#include "stepper.h"

typedef unsigned __int128 u128;

void __tsan_read16(void *), __tsan_write16(void *), __tsan_read_write4(void *);
void __tsan_unaligned_read8(void *), __tsan_unaligned_write4(void *);
void __tsan_read_range(void *, long), __tsan_write_range(void *, long);
void __tsan_acquire(void *), __tsan_release(void *);
u128 __tsan_atomic128_load(void *, int), __tsan_atomic128_exchange(void *, u128, int);
u128 __tsan_atomic128_fetch_add(void *, u128, int);
u128 __tsan_atomic128_compare_exchange_val(void *, u128, u128, int, int);
void __tsan_atomic128_store(void *, u128, int);
void AnnotateHappensBefore(const char *, int, void *), AnnotateHappensAfter(const char *, int, void *);

volatile char byte;
volatile int word;
volatile long count;
_Alignas(64) char bytes[1024];
long rounds;
u128 wide;
pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

// The first round misses, the second hits, and the third misses in a new epoch.
static void accesses(void) {
  for (int round = 0; round < 3; round++) {
    byte++, word++, count++;
    __tsan_read16(bytes), __tsan_write16(bytes), __tsan_read_write4(bytes + 16);
    __tsan_unaligned_read8(bytes + 27), __tsan_unaligned_write4(bytes + 46);
    if (round == 1) __tsan_release(bytes);
  }
}

static void ranges(void) { __tsan_write_range(bytes, sizeof bytes), __tsan_read_range(bytes + 3, 500); }

static void atomics(void) {
  __atomic_store_n(&rounds, 1, __ATOMIC_RELEASE);
  long seen = __atomic_load_n(&rounds, __ATOMIC_ACQUIRE);
  __atomic_compare_exchange_n(&rounds, &seen, 2, 0, __ATOMIC_SEQ_CST, __ATOMIC_RELAXED);
  __atomic_fetch_add(&rounds, 1, __ATOMIC_SEQ_CST);
  __atomic_thread_fence(__ATOMIC_SEQ_CST);
}

// `cmpxchg16b` takes an operand in rbx, which is callee-saved.
static void wide_atomics(void) {
  __tsan_atomic128_store(&wide, 1, __ATOMIC_SEQ_CST);
  __tsan_atomic128_exchange(&wide, __tsan_atomic128_load(&wide, __ATOMIC_SEQ_CST), __ATOMIC_SEQ_CST);
  __tsan_atomic128_fetch_add(&wide, 1, __ATOMIC_SEQ_CST);
  __tsan_atomic128_compare_exchange_val(&wide, 2, 3, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);
}

static void annotations(void) {
  AnnotateHappensBefore(__FILE__, __LINE__, bytes);
  AnnotateHappensAfter(__FILE__, __LINE__, bytes);
  __tsan_acquire(bytes);
}

static void interceptors(void) {
  pthread_mutex_lock(&mutex);
  char *volatile block = malloc(40);
  memset(block, 0, 40 + byte % 1);
  free(block);
  pthread_mutex_unlock(&mutex);
}

// This is the first call, so the real function is looked up too.
static void variadic(void) { snprintf(bytes, sizeof bytes, "%d %s", word, "text"); }

static void call_once(void) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, atomics);
}

static void long_jump(void) {
  static jmp_buf buffer;
  if (!setjmp(buffer)) longjmp(buffer, 1);
}

static char other_stack[1 << 18];

static void contexts(void) {
  static ucontext_t outer, inner;
  getcontext(&inner);
  inner.uc_stack = (stack_t){.ss_sp = other_stack, .ss_size = sizeof other_stack};
  inner.uc_link = &outer;
  makecontext(&inner, accesses, 0);
  swapcontext(&outer, &inner);
}

static void borrow_stack(void) {
  pid_t child = vfork();
  if (child == 0) _exit(0);
  waitpid(child, NULL, 0);
}

static volatile sig_atomic_t handled;

static void handle(int signal) { handled++; }

static void one_round(void) {
  count++;
  __atomic_fetch_add(&rounds, 1, __ATOMIC_SEQ_CST);
}

// In the middle of an atomic operation the runtime defers a signal, and later switches to the
// alternate stack itself.
static void check_signals(void) {
  sigaltstack(&(stack_t){.ss_sp = other_stack, .ss_size = sizeof other_stack}, NULL);
  sigaction(SIGUSR1, &(struct sigaction){.sa_handler = handle, .sa_flags = SA_ONSTACK}, NULL);
  step_into_handler(SIGUSR1);
  one_round();
  long length = step_through(one_round);
  for (int quarter = 0; quarter < 4; quarter++) {
    interrupt_after(length * quarter / 4, SIGUSR1);
    check_unwinding("signal", one_round);
    if (handled != quarter + 1) abort();
  }
}

static int check_backtraces(void) {
  check_unwinding("accesses", accesses);
  check_unwinding("ranges", ranges);
  check_unwinding("atomics", atomics);
  check_unwinding("wide atomics", wide_atomics);
  check_unwinding("annotations", annotations);
  check_unwinding("interceptors", interceptors);
  check_unwinding("variadic", variadic);
  check_unwinding("once", call_once);
  check_jumps("longjmp", long_jump, NULL, 0);
  check_jumps("contexts", contexts, other_stack, sizeof other_stack);
  check_unwinding("vfork", borrow_stack);
  check_signals();
  return unwinding_failures() != 0;
}

static long cleanups;
static int sockets[2];

static void clean_up(void *unused) {
  one_round();
  cleanups++;
}

static void *be_cancelled(void *steps) {
  pthread_cleanup_push(clean_up, NULL);
  pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL);
  one_round();
  stop_after((long)steps, sockets[1]);
  step_through(one_round);
  pthread_cleanup_pop(0);
  shutdown(sockets[1], SHUT_WR);
  return NULL;
}

// Each thread gets one instruction further, until one gets through. A lock of the runtime that one
// kept would stop the next, and a clean-up that went unchecked would cause a warning.
static int check_cancellations(void) {
  socketpair(AF_UNIX, SOCK_STREAM, 0, sockets);
  for (long steps = 0;; steps++) {
    pthread_t thread;
    void *outcome;
    pthread_create(&thread, NULL, be_cancelled, (void *)steps);
    char stopped;
    if (read(sockets[0], &stopped, 1) == 1) {
      pthread_cancel(thread);
      if (write(sockets[0], &stopped, 1) != 1) abort();
    }
    pthread_join(thread, &outcome);
    if (outcome == PTHREAD_CANCELED) continue;
    printf("cancelled at %ld instructions\n", steps);
    return steps < 50 || cleanups != steps;
  }
}

int main(int count, char **arguments) {
  start_stepper();
  return strcmp(arguments[1], "cancel") == 0 ? check_cancellations() : check_backtraces();
}
