// Accesses addresses that no program can map. Each must fault at that address, and not in the detector.

#include <setjmp.h>
#include <signal.h>
#include <stddef.h>

static sigjmp_buf back;
static void *volatile faulted_at;

static void on_fault(int signal, siginfo_t *info, void *context) {
  faulted_at = info->si_addr;
  siglongjmp(back, 1);
}

#define FAULTS_AT(address, access)                                                                 \
  do {                                                                                             \
    char *volatile at = (char *)(address);                                                         \
    faulted_at = NULL;                                                                             \
    if (!sigsetjmp(back, 1)) access;                                                               \
    if (faulted_at != at) return __LINE__;                                                         \
  } while (0)

int main(void) {
  struct sigaction action = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO};
  sigaction(SIGSEGV, &action, NULL);
  FAULTS_AT(-1, *(volatile char *)at = 1);
  FAULTS_AT(-8, (void)*(volatile long *)at);
  FAULTS_AT(-4084, *(volatile long *)at = 1);
  FAULTS_AT(0xffff900000000000, (void)*(volatile int *)at);
  return 0;
}
