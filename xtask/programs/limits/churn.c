// Makes and ends threads, locks, blocks and mappings for some seconds, and prints its resident KiB
// twenty times on the way.
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

enum { THREADS = 8, SLOTS = 64, SAMPLES = 20 };

struct record {
  pthread_mutex_t lock;
  atomic_int uses;
  size_t size;
  char bytes[];
};

static pthread_rwlock_t table_lock = PTHREAD_RWLOCK_INITIALIZER;
static struct record *table[SLOTS];
static sem_t done;

static struct record *make(unsigned *seed) {
  size_t size = 1 + rand_r(seed) % (rand_r(seed) % 50 ? 2000 : 300000);
  struct record *record = calloc(1, sizeof *record + size);
  pthread_mutex_init(&record->lock, NULL);
  record->size = size;
  return record;
}

static void *work(void *arg) {
  unsigned seed = *(unsigned *)arg;
  for (int round = 0; round < 40; round++) {
    pthread_rwlock_rdlock(&table_lock);
    struct record *record = table[rand_r(&seed) % SLOTS];
    atomic_fetch_add(&record->uses, record->size > 0);
    pthread_mutex_lock(&record->lock);
    memset(record->bytes, round, record->size);
    pthread_mutex_unlock(&record->lock);
    pthread_rwlock_unlock(&table_lock);

    struct record *new = make(&seed), **slot = &table[rand_r(&seed) % SLOTS];
    pthread_rwlock_wrlock(&table_lock);
    record = *slot;
    *slot = new;
    pthread_rwlock_unlock(&table_lock);
    pthread_mutex_destroy(&record->lock);
    free(record);
  }
  char *pages = mmap(NULL, 1 << 16, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  munmap(memset(pages, 1, 1 << 16), 1 << 16);
  sem_post(&done);
  *(volatile unsigned *)arg = 0;
  free(arg);
  return NULL;
}

static void print_resident_kib(void) {
  long size, pages;
  FILE *file = fopen("/proc/self/statm", "r");
  if (fscanf(file, "%ld %ld", &size, &pages) != 2) abort();
  fclose(file);
  printf("%ld\n", 4 * pages);
}

int main(int argc, char **argv) {
  unsigned seed = 1;
  for (int slot = 0; slot < SLOTS; slot++) table[slot] = make(&seed);
  sem_init(&done, 0, 0);
  long seconds = atol(argv[argc - 1]), started = 0;
  time_t start = time(NULL);
  for (int sample = 1; sample <= SAMPLES; sample++) {
    while (time(NULL) - start < seconds * sample / SAMPLES) {
      pthread_t threads[THREADS];
      for (int i = 0; i < THREADS; i++, started++) {
        unsigned *argument = malloc(sizeof *argument);
        *argument = rand_r(&seed);
        if (pthread_create(&threads[i], NULL, work, argument)) abort();
      }
      for (int i = 0; i < THREADS; i++) i % 2 ? pthread_join(threads[i], NULL) : pthread_detach(threads[i]);
      for (int i = 0; i < THREADS; i++) sem_wait(&done);
    }
    print_resident_kib();
  }
  printf("%ld\n", started);
}
