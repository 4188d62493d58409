// A plain program that loads guest.c. The first argument chooses a scenario, and a second one makes it
// race. Unless the library is linked in, the scenario has begun before the runtime wakes.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

static void (*bump)(int *);
static void (*call_back)(void (*)(void));
static void (*lock_both)(pthread_mutex_t *, pthread_mutex_t *);

static const char *scenario;
static int is_racy, counter, ends[2], is_ready, *block;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER, other = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_barrier_t barrier;
static sem_t semaphore;
static jmp_buf landing;

static int is(const char *name) { return !strcmp(scenario, name); }

// These fix the order of events, and the runtime cannot see them.
static int stage;
static void reach(int next) { __atomic_store_n(&stage, next, __ATOMIC_SEQ_CST); }
static void await(int wanted) {
  while (__atomic_load_n(&stage, __ATOMIC_SEQ_CST) < wanted) sched_yield();
}

static void load(void) {
  void *library = dlopen("./libguest.so", RTLD_LAZY | (is("deep") ? RTLD_DEEPBIND : 0));
  if (!library) {
    fprintf(stderr, "%s\n", dlerror());
    exit(1);
  }
  bump = dlsym(library, "bump");
  call_back = dlsym(library, "call_back");
  lock_both = dlsym(library, "lock_both");
}

static pthread_t start(void *(*routine)(void *)) {
  pthread_t thread;
  if (pthread_create(&thread, 0, routine, 0)) abort();
  return thread;
}

static void *receive(void *nothing) {
  char byte;
  if (is("mutex") || is("checking-mutex")) pthread_mutex_lock(&mutex), pthread_mutex_unlock(&mutex);
  if (is("trylock")) {
    while (pthread_mutex_trylock(&mutex)) sched_yield();
    pthread_mutex_unlock(&mutex);
  }
  if (is("rwlock")) pthread_rwlock_rdlock(&rwlock), pthread_rwlock_unlock(&rwlock);
  if (is("condition")) {
    pthread_mutex_lock(&other);
    while (!is_ready) pthread_cond_wait(&condition, &other);
    pthread_mutex_unlock(&other);
  }
  if (is("semaphore")) sem_wait(&semaphore);
  if (is("barrier")) pthread_barrier_wait(&barrier);
  if (is("poll")) poll(&(struct pollfd){ends[0], POLLIN}, 1, -1);
  if ((is("pipe") || is("socket")) && read(ends[0], &byte, 1) != 1) abort();
  await(1);
  bump(&counter);
  return nothing;
}

// A thread is already waiting when the library is loaded, and is then handed the counter.
static void hand_over(void) {
  if (is("checking-mutex")) mutex = (pthread_mutex_t)PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
  if (is("socket") ? socketpair(AF_UNIX, SOCK_STREAM, 0, ends) : pipe(ends)) abort();
  sem_init(&semaphore, 0, 0);
  pthread_barrier_init(&barrier, 0, 2);
  pthread_mutex_lock(&mutex);
  pthread_rwlock_wrlock(&rwlock);
  pthread_t thread = start(receive);
  usleep(20000);
  load();
  if (!is_racy) bump(&counter);
  pthread_rwlock_unlock(&rwlock);
  pthread_mutex_unlock(&mutex);
  pthread_mutex_lock(&other);
  is_ready = 1;
  pthread_cond_signal(&condition);
  pthread_mutex_unlock(&other);
  sem_post(&semaphore);
  if (write(ends[1], "", 1) != 1) abort();
  if (is("barrier")) pthread_barrier_wait(&barrier);
  if (is_racy) bump(&counter);
  reach(1);
  pthread_join(thread, 0);
}

static void *load_and_bump(void *nothing) {
  usleep(20000);
  load();
  bump(block);
  reach(1);
  return nothing;
}

// Another thread loads the library, while the main thread waits for it. The block is older than both.
static void join(void) {
  block = calloc(1, sizeof *block);
  pthread_t thread = start(load_and_bump);
  is_racy ? await(1) : (void)pthread_join(thread, 0);
  is("join") ? bump(block) : free(block);
}

static void *bump_block(void *nothing) {
  bump(block);
  reach(1);
  return nothing;
}

// The host itself frees or overwrites what the library has used.
static void touch(void) {
  load();
  block = calloc(1, sizeof *block);
  pthread_t thread = start(bump_block);
  is_racy ? await(1) : (void)pthread_join(thread, 0);
  is("free") ? free(block) : (void)memset(block, 0, sizeof *block);
}

static void *churn(void *nothing) {
  for (int round = 0; round < 20000; round++) {
    int *own = calloc(1, 256);
    bump(own);
    free(own);
  }
  return nothing;
}

static void *misbehave(void *nothing) {
  memset(block, 1, sizeof *block);
  pthread_mutex_lock(&mutex), pthread_mutex_lock(&other);
  pthread_mutex_unlock(&other), pthread_mutex_unlock(&mutex);
  reach(1);
  return nothing;
}

// What seems to be a race, a lock cycle and a leak. Only `lock-order` gives the library a part in them.
static void own_affairs(void) {
  load();
  block = malloc(sizeof *block);
  start(misbehave);
  await(1);
  free(block);
  if (is("lock-order")) return lock_both(&other, &mutex);
  pthread_mutex_lock(&other), pthread_mutex_lock(&mutex);
  pthread_mutex_unlock(&mutex), pthread_mutex_unlock(&other);
}

static void *post_late(void *nothing) {
  sleep(1);
  sem_post(&semaphore);
  return nothing;
}

static void jump(void) { longjmp(landing, 1); }
static void handle(int signal) { bump(&counter); }

int main(int count, char **arguments) {
  scenario = arguments[1];
  is_racy = count > 2;
  if (is("nothing")) {
  } else if (is("deep")) {
    load();
  } else if (is("join") || is("old-free")) {
    join();
  } else if (is("free") || is("memset")) {
    touch();
  } else if (is("own") || is("lock-order")) {
    own_affairs();
  } else if (is("reuse")) {
    load();
    pthread_t thread = start(churn);
    churn(0);
    pthread_join(thread, 0);
  } else if (is("use-after-free")) {
    load();
    free(block = malloc(sizeof *block));
    bump(block);
  } else if (is("unknown-waker") || is("deadlock")) {
    sem_init(&semaphore, 0, 0);
    if (is("unknown-waker")) start(post_late);
    load();
    sem_wait(&semaphore);
  } else if (is("jump")) {
    memset(landing, 0x55, sizeof landing);
    if (!setjmp(landing)) load(), call_back(jump);
    scenario = "memset";
    touch();
  } else if (is("signal")) {
    signal(SIGUSR1, handle);
    load();
    raise(SIGUSR1);
    return counter != 1 || signal(SIGUSR1, SIG_DFL) != handle;
  } else if (is("fork")) {
    int status;
    load();
    if (fork()) return wait(&status) < 0 || status;
    scenario = "memset";
    touch();
  } else {
    hand_over();
  }
  return 0;
}
