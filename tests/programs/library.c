// Races when two threads call it. The fence is there because gcc warns about fences.
__attribute__((used)) int calls; // or link-time optimisation drops the store

void count_call(void) {
  calls = 1; // <- site
  __atomic_thread_fence(__ATOMIC_ACQUIRE);
}
