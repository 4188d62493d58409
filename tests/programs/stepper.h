// Runs a function one instruction at a time. See stepper.c.

#include <stddef.h>

typedef void (*task)(void);

// Comes before the rest.
void start_stepper(void);

// Unwinds from every instruction of `run`, and prints each from which that goes wrong.
void check_unwinding(const char *name, task run);

// The same for a task that switches stacks, which the C library's own code cannot be unwound from.
// On `stack`, if there is one, unwinding must come to a proper end.
void check_jumps(const char *name, task run, const char *stack, size_t size);

// Has the next task receive `signal` after this many instructions.
void interrupt_after(long steps, int signal);

// Has the next task stop after this many instructions, write a byte to `socket` and await one. A
// signal that is sent meanwhile arrives at that instruction. The rest of the task is not stepped.
void stop_after(long steps, int socket);

// Steps through `run` without unwinding, and gives the number of its instructions.
long step_through(task run);

// Extends the stepping to the handler that the kernel has for `signal`.
void step_into_handler(int signal);

int unwinding_failures(void);
