// Goes to one of the documented limits, and then has one race that must still be found.
#define _GNU_SOURCE
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static long count, total;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t everyone;
static sem_t room;
static atomic_int written;
static int word;
static volatile int *victim = &word;

static pthread_t start(void *(*routine)(void *), void *argument, size_t stack, int state) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, stack);
  pthread_attr_setdetachstate(&attributes, state);
  pthread_t thread;
  if (pthread_create(&thread, &attributes, routine, argument)) abort();
  pthread_attr_destroy(&attributes);
  return thread;
}

static void *add(void *arg) {
  pthread_mutex_lock(&lock);
  total++;
  pthread_mutex_unlock(&lock);
  return arg;
}

static void *write_first(void *arg) {
  *victim = 1;
  atomic_store_explicit(&written, 1, memory_order_relaxed);
  return arg;
}

static void race(void) {
  pthread_t thread = start(write_first, NULL, 1 << 20, PTHREAD_CREATE_JOINABLE);
  while (!atomic_load_explicit(&written, memory_order_relaxed)) usleep(100);
  *victim = 2;
  pthread_join(thread, NULL);
}

static void *add_and_stay(void *arg) {
  add(arg);
  pthread_barrier_wait(&everyone);
  pthread_barrier_wait(&everyone);
  return arg;
}

static void live(void) {
  pthread_t *threads = calloc(count, sizeof *threads);
  pthread_barrier_init(&everyone, NULL, count + 1);
  for (long i = 0; i < count; i++) threads[i] = start(add_and_stay, NULL, 1 << 18, PTHREAD_CREATE_JOINABLE);
  pthread_barrier_wait(&everyone);
  race();
  pthread_barrier_wait(&everyone);
  for (long i = 0; i < count; i++) pthread_join(threads[i], NULL);
}

static void joined(void) {
  enum { BATCH = 10 };
  for (long done = 0; done < count; done += BATCH) {
    pthread_t threads[BATCH];
    for (int i = 0; i < BATCH; i++) threads[i] = start(add, NULL, 1 << 18, PTHREAD_CREATE_JOINABLE);
    for (int i = 0; i < BATCH; i++) pthread_join(threads[i], NULL);
  }
  race();
}

// Like a std::thread, it uses and frees its argument after it has said that it is done.
static void *add_and_leave(void *arg) {
  add(arg);
  sem_post(&room);
  *(volatile char *)arg = 0;
  free(arg);
  return NULL;
}

static void detached(void) {
  enum { AT_ONCE = 10 };
  sem_init(&room, 0, AT_ONCE);
  for (long i = 0; i < count + AT_ONCE; i++) {
    sem_wait(&room);
    if (i < count) start(add_and_leave, malloc(1), 1 << 18, PTHREAD_CREATE_DETACHED);
  }
  race();
}

static void *descend(void *arg) {
  if (++total < count) descend(arg);
  else race();
  return *victim ? arg : NULL;
}

static void deep(void) {
  pthread_join(start(descend, NULL, 64 * count + (1 << 20), PTHREAD_CREATE_JOINABLE), NULL);
}

// One word in every 16 MiB of `count` GiB.
static void sparse(void) {
  size_t bytes = (size_t)count << 30;
  char *mapping = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (mapping == MAP_FAILED) abort();
  for (size_t at = 0; at < bytes; at += 16 << 20) mapping[at] = 1;
  victim = (int *)(mapping + bytes) - 1;
  race();
  munmap(mapping, bytes);
  total = count;
}

static long resident_mib(void) {
  long size, pages;
  FILE *file = fopen("/proc/self/statm", "r");
  if (fscanf(file, "%ld %ld", &size, &pages) != 2) abort();
  fclose(file);
  return pages >> 8;
}

// Fills `count` MiB with blocks of one size after another, and frees them.
static void heap(void) {
  long peak = 0;
  for (size_t size = 256; size <= 1 << 20; size *= 4) {
    void **list = NULL;
    for (size_t bytes = 0; bytes < (size_t)count << 20; bytes += size) {
      void **block = memset(malloc(size), 1, size);
      *block = list;
      list = block;
    }
    if (resident_mib() > peak) peak = resident_mib();
    for (void **next; list; list = next) next = *list, free(list);
  }
  printf("%ld MiB at the end\n", resident_mib());
  total = resident_mib() < peak / 2 ? count : 0;
  race();
}

int main(int argc, char **argv) {
  if (argc != 3) return 1;
  count = atol(argv[2]);
  if (!strcmp(argv[1], "live")) live();
  if (!strcmp(argv[1], "joined")) joined();
  if (!strcmp(argv[1], "detached")) detached();
  if (!strcmp(argv[1], "deep")) deep();
  if (!strcmp(argv[1], "sparse")) sparse();
  if (!strcmp(argv[1], "heap")) heap();
  if (total != count) abort();
  return 0;
}
