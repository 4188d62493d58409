// Races when two threads call it. The fence is there because gcc warns about fences.
int calls;

void count_call(void) {
  calls = 1; // <- site
  __atomic_thread_fence(__ATOMIC_ACQUIRE);
}
