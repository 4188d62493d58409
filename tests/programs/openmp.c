// Orders its threads with OpenMP's constructs alone. With an argument it also races.
#include <omp.h>
#include <stdlib.h>

enum { THREADS = 4, SIZE = 1000 };

int cells[SIZE], by_critical, by_lock, by_atomic, by_order, by_task, unprotected, turn;

int main(int count, char **words) {
  long sum = 0;
  omp_lock_t lock;
  omp_init_lock(&lock);
  for (int round = 0; round < 3; round++) {
    int *scratch = calloc(SIZE, sizeof *scratch);
#pragma omp parallel num_threads(THREADS)
    {
#pragma omp for
      for (int i = 0; i < SIZE; i++) cells[i] = scratch[i] = i;
#pragma omp for reduction(+ : sum) schedule(dynamic, 7)
      for (int i = 0; i < SIZE; i++) sum += cells[SIZE - 1 - i] + scratch[i];
#pragma omp critical
      by_critical++;
      omp_set_lock(&lock);
      by_lock++;
      omp_unset_lock(&lock);
#pragma omp atomic
      by_atomic++;
#pragma omp for ordered schedule(static, 1)
      for (int i = 0; i < 8; i++) {
#pragma omp ordered
        by_order++;
      }
#pragma omp single
      for (int i = 0; i < 20; i++) {
#pragma omp task depend(inout : by_task)
        by_task++;
      }
    }
    free(scratch);
  }
  omp_destroy_lock(&lock);

  if (count > 1) {
#pragma omp parallel num_threads(2)
    {
      // Both threads are past the library's own start-up before either writes.
      int me = omp_get_thread_num();
      __atomic_fetch_add(&turn, 1, __ATOMIC_RELAXED);
      while (__atomic_load_n(&turn, __ATOMIC_RELAXED) < 2 + me) {}
      unprotected = me; // <- site
      __atomic_fetch_add(&turn, 1, __ATOMIC_RELAXED);
      while (__atomic_load_n(&turn, __ATOMIC_RELAXED) < 4) {}
    }
  }
  return !(sum == 3L * SIZE * (SIZE - 1) && by_critical + by_lock + by_atomic == 9 * THREADS &&
           by_order == 24 && by_task == 60);
}
