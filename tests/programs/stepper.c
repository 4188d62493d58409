// Single-steps with the processor's trap flag, and unwinds from each instruction as an asynchronous
// cancellation or a profiler would.
//
// The runtime must not notice, since it may be at any point of its work. So this file is compiled
// without instrumentation, its handlers go straight to the kernel, and its unwinder is loaded with a
// C library of its own, which has no interceptors.

#define _GNU_SOURCE
#include "stepper.h"

#include <dlfcn.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unwind.h>

#define BIT(signal) (1ul << ((signal) - 1))

// Calls `run` with the trap flag set, and with MARK plus its DWARF number in each callee-saved register.
void call_stepping(task run);
#define MARK 0x5eed00
static const int SAVED_REGISTERS[] = {3, 6, 12, 13, 14, 15};
extern const char call_returns[], handler_entry[], __executable_start[], etext[];
static __attribute__((used)) const void *stepped_handler;

__asm__(".pushsection .text\n"
        "call_stepping:\n"
        "  .cfi_startproc\n"
        "  .irp name, rbx, rbp, r12, r13, r14, r15, rax\n"
        "  push %\\name\n"
        "  .cfi_adjust_cfa_offset 8\n"
        "  .cfi_rel_offset %\\name, 0\n"
        "  .endr\n"
        "  mov $0x5eed03, %ebx\n"
        "  mov $0x5eed06, %ebp\n"
        "  .irp number, 12, 13, 14, 15\n"
        "  mov $0x5eed00 + \\number, %r\\number\n"
        "  .endr\n"
        "  pushf; orl $0x100, (%rsp); popf\n"
        "  call *%rdi\n"
        "call_returns:\n"
        "  .irp name, rax, r15, r14, r13, r12, rbp, rbx\n"
        "  pop %\\name\n"
        "  .cfi_adjust_cfa_offset -8\n"
        "  .endr\n"
        "  ret\n"
        "  .cfi_endproc\n"
        // The kernel clears the flag for a handler.
        "handler_entry:\n"
        "  pushf; orl $0x100, (%rsp); popf\n"
        "  jmp *stepped_handler(%rip)\n"
        ".popsection");

static __typeof__(_Unwind_Backtrace) *backtrace;
static __typeof__(_Unwind_GetIP) *get_ip;
static __typeof__(_Unwind_GetGR) *get_register;
static int (*print)(int, const char *, ...);

static struct {
  // Null if nothing is to be unwound.
  const char *name;
  int skips_libraries;
  const char *other_stack;
  size_t other_size;
} checked;
static struct {
  long step;
  int signal, socket;
} planned;
static long steps;
static int failures;
static const char *pc;

static long kernel(long number, long a, long b, long c, long d) {
  register long r10 __asm__("r10") = d;
  __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c), "r"(r10) : "rcx", "r11", "memory");
  return number;
}

static void fail(const char *problem) {
  Dl_info place = {.dli_fname = "?"};
  dladdr(pc, &place);
  print(2, "%s: %s from %s+%#tx\n", checked.name ? checked.name : "stepping", problem, place.dli_fname,
        pc - (const char *)place.dli_fbase);
  failures++;
}

struct walk {
  int frames;
  const char *problem;
  uintptr_t last_ip;
};

static _Unwind_Reason_Code visit(struct _Unwind_Context *frame, void *argument) {
  struct walk *walk = argument;
  walk->last_ip = get_ip(frame);
  if (walk->last_ip != (uintptr_t)call_returns) return ++walk->frames < 200 ? _URC_NO_REASON : _URC_NORMAL_STOP;
  walk->problem = NULL;
  for (size_t i = 0; i < sizeof SAVED_REGISTERS / sizeof(int); i++)
    if (get_register(frame, SAVED_REGISTERS[i]) != (uintptr_t)MARK + SAVED_REGISTERS[i])
      walk->problem = "a callee-saved register is wrong";
  return _URC_NORMAL_STOP;
}

static void unwind(const char *sp) {
  if (checked.skips_libraries && (pc < __executable_start || pc >= etext)) return;
  struct walk walk = {.problem = "the caller is not reached"};
  backtrace(visit, &walk);
  // A frame that declares itself the outermost has a null return address.
  if ((size_t)(sp - checked.other_stack) < checked.other_size && walk.last_ip == 0) return;
  if (walk.problem) fail(walk.problem);
}

// The kernel ends a process that traps with SIGTRAP blocked. So if the next instruction changes the
// signal mask, this does it instead and leaves that signal out.
static int emulate_sigprocmask(ucontext_t *context) {
  greg_t *registers = context->uc_mcontext.gregs;
  if (pc[0] != 0x0f || pc[1] != 0x05 || registers[REG_RAX] != SYS_rt_sigprocmask) return 0;
  uint64_t *mask = (uint64_t *)&context->uc_sigmask, before = *mask;
  uint64_t *set = (uint64_t *)registers[REG_RSI], *old = (uint64_t *)registers[REG_RDX];
  int how = registers[REG_RDI];
  if (set) *mask = (how == SIG_BLOCK ? before | *set : how == SIG_UNBLOCK ? before & ~*set : *set) & ~BIT(SIGTRAP);
  if (old) *old = before;
  registers[REG_RAX] = 0;
  registers[REG_RIP] += 2;
  return 1;
}

// A signal stays blocked until the trap's handler returns, so it arrives at the same instruction.
static void interrupt(void) {
  if (planned.signal)
    kernel(SYS_tgkill, kernel(SYS_getpid, 0, 0, 0, 0), kernel(SYS_gettid, 0, 0, 0, 0), planned.signal, 0);
  if (planned.socket) {
    char byte = 0;
    kernel(SYS_write, planned.socket, (long)&byte, 1, 0);
    kernel(SYS_read, planned.socket, (long)&byte, 1, 0);
  }
}

static void on_trap(int signal, siginfo_t *info, ucontext_t *context) {
  greg_t *registers = context->uc_mcontext.gregs;
  do {
    pc = (const char *)registers[REG_RIP];
    if (checked.name) unwind((const char *)registers[REG_RSP]);
  } while (emulate_sigprocmask(context));
  int is_due = steps++ == planned.step;
  if (is_due) interrupt();
  if (pc == call_returns || (is_due && planned.socket)) registers[REG_EFL] &= ~0x100;
}

static void on_fault(int signal) {
  fail("the unwinder or the program crashes");
  kernel(SYS_exit_group, 1, 0, 0, 0);
}

struct kernel_action {
  const void *handler;
  unsigned long flags;
  void (*restorer)(void);
  uint64_t mask;
};

// Keeps the flags and the restorer that the C library has set.
static const void *replace_handler(int signal, const void *handler, uint64_t mask) {
  struct kernel_action action;
  kernel(SYS_rt_sigaction, signal, 0, (long)&action, sizeof mask);
  const void *old = action.handler;
  action.handler = handler;
  action.mask |= mask;
  kernel(SYS_rt_sigaction, signal, (long)&action, 0, sizeof mask);
  return old;
}

void start_stepper(void) {
  void *unwinder = dlmopen(LM_ID_NEWLM, "libgcc_s.so.1", RTLD_NOW);
  if (!unwinder) abort();
  backtrace = dlsym(unwinder, "_Unwind_Backtrace");
  get_ip = dlsym(unwinder, "_Unwind_GetIP");
  get_register = dlsym(unwinder, "_Unwind_GetGR");
  print = dlsym(unwinder, "dprintf");
  struct sigaction action = {.sa_handler = on_fault, .sa_flags = SA_SIGINFO};
  sigaction(SIGTRAP, &action, NULL);
  sigaction(SIGSEGV, &action, NULL);
  replace_handler(SIGTRAP, on_trap, ~BIT(SIGSEGV));
  replace_handler(SIGSEGV, on_fault, 0);
}

long step_through(task run) {
  steps = 0;
  call_stepping(run);
  planned = (__typeof__(planned)){0};
  return steps;
}

void check_unwinding(const char *name, task run) {
  checked.name = name;
  print(1, "%s: %ld instructions\n", name, step_through(run));
  if (steps < 2) fail("there was no step");
  checked = (__typeof__(checked)){0};
}

void check_jumps(const char *name, task run, const char *stack, size_t size) {
  checked = (__typeof__(checked)){.skips_libraries = 1, .other_stack = stack, .other_size = size};
  check_unwinding(name, run);
}

void interrupt_after(long count, int signal) { planned = (__typeof__(planned)){count, .signal = signal}; }

void stop_after(long count, int socket) { planned = (__typeof__(planned)){count, .socket = socket}; }

void step_into_handler(int signal) { stepped_handler = replace_handler(signal, handler_entry, 0); }

int unwinding_failures(void) { return failures; }
