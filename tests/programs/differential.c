// The interpreter of the differential test. It runs the steps of a generated program on real
// threads, one step at a time, by calling the runtime's hooks and interceptors.
//
// It is linked with the runtime but not instrumented, and hands over between threads with raw
// system calls, so the detector sees the program's steps and nothing else. Each step makes its call
// from a site of its own, whose debug information names the step's line in `program.txt`. The
// program comes on standard input, as `tests/differential/src/program.rs` writes it.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>

// The compiler's command line defines MAX_STEPS, MAX_THREADS, MAX_BLOCKS, STATIC_BYTES and
// STACK_BYTES.
#define PAGE_BYTES 4096
#define SITE_BYTES 16
#define MAX_OPERANDS 8
#define QUOTED(text) #text
#define EXPANDED(macro) QUOTED(macro)

// The orders come first, so that each stands for its `memory_order`.
#define WORDS(X)                                                                                   \
  X(relaxed) X(consume) X(acquire) X(release) X(acq_rel) X(seq_cst)                                \
  X(read) X(write) X(read_write) X(sized) X(unaligned) X(volatile) X(range)                        \
  X(memset) X(memcpy) X(memcmp) X(load) X(store) X(rmw) X(cas) X(fence)                            \
  X(exchange) X(fetch_add) X(fetch_sub) X(fetch_and) X(fetch_or) X(fetch_xor) X(fetch_nand)        \
  X(strong) X(weak) X(val) X(succeeds) X(fails)                                                    \
  X(allocate) X(static) X(stack) X(malloc) X(calloc) X(mmap) X(realloc) X(free)                    \
  X(init) X(destroy) X(mutex) X(rwlock) X(condition) X(barrier) X(semaphore)                       \
  X(lock) X(try_lock) X(unlock) X(exclusive) X(shared) X(wait) X(time_out) X(signal)               \
  X(broadcast) X(arrive) X(post) X(take)                                                           \
  X(create) X(joinable) X(detached) X(exit) X(join) X(detach) X(call) X(return) X(end)             \
  X(blocks) X(wakes)

#define AS_CONSTANT(word) W_##word,
#define AS_TEXT(word) #word,
enum word { WORDS(AS_CONSTANT) WORD_COUNT };
static const char *const words[] = {WORDS(AS_TEXT)};

struct step {
  unsigned thread, verb, operands[MAX_OPERANDS];
  // Its call returns only during a later step.
  unsigned blocks;
  // How many threads it starts or lets out of a blocked call.
  unsigned wakes;
};

struct block {
  char *start;
  size_t size;
  // Where it is from, and which kind of lock or the like it holds.
  enum word source, object;
};

struct thread {
  pthread_t handle;
  int kernel_id;
  // A futex, which is 1 when the next step is this thread's.
  unsigned may_run;
  char *stack_bytes;
};

static struct step steps[MAX_STEPS];
static struct block blocks[MAX_BLOCKS];
static struct thread threads[MAX_THREADS];
static _Alignas(PAGE_BYTES) char static_bytes[STATIC_BYTES];
static size_t static_bytes_used;
static unsigned next_step;
// How many threads have started or come out of a blocked call, which is a futex, and how many should.
static unsigned woken, due_to_wake;

// ---- System calls that no interceptor sees

static long kernel(long number, long first, long second, long third) {
  register long fourth __asm__("r10") = 0;
  __asm__ volatile("syscall"
                   : "+a"(number)
                   : "D"(first), "S"(second), "d"(third), "r"(fourth)
                   : "rcx", "r11", "memory");
  return number;
}

static void sleep_while(unsigned *futex, unsigned value) {
  kernel(SYS_futex, (long)futex, FUTEX_WAIT_PRIVATE, value);
}

static void add_and_wake(unsigned *futex) {
  __atomic_fetch_add(futex, 1, __ATOMIC_SEQ_CST);
  kernel(SYS_futex, (long)futex, FUTEX_WAKE_PRIVATE, 1);
}

static _Noreturn void fail(unsigned index, const char *cause) {
  fprintf(stderr, "program.txt:%u: %s\n", index + 1, cause);
  for (;;) kernel(SYS_exit_group, 3, 0, 0);
}

static int is_asleep(int kernel_id) {
  char path[] = "/proc/self/task/........../stat", status[64] = "";
  char *digit = path + sizeof "/proc/self/task/" - 1 + 10;
  for (int left = 10; left--; kernel_id /= 10) *--digit = kernel_id ? '0' + kernel_id % 10 : '/';
  long file = kernel(SYS_open, (long)path, O_RDONLY, 0);
  if (kernel(SYS_read, file, (long)status, sizeof status - 1) < 0) fail(next_step, "cannot read /proc");
  kernel(SYS_close, file, 0, 0);
  // The state follows the command's name, which is in parentheses.
  const char *cursor = status;
  while (*cursor && *cursor != ')') cursor++;
  return cursor[2] == 'S';
}

static int exists(int kernel_id) {
  return kernel(SYS_tgkill, kernel(SYS_getpid, 0, 0, 0), kernel_id, 0) != -ESRCH;
}

// A hand-over on one processor is several times quicker than one between two.
static void stay_on_this_processor(void) {
  unsigned processor = 0;
  cpu_set_t set = {0};
  kernel(SYS_getcpu, (long)&processor, 0, 0);
  CPU_SET(processor, &set);
  kernel(SYS_sched_setaffinity, 0, sizeof set, (long)&set);
}

// ---- Reading the program

static int is_digit(char c) { return c >= '0' && c <= '9'; }
static int ends_token(char c) { return c == ' ' || c == '+' || c == '\n' || !c; }

// A token is a word, or a number with or without a letter before it.
static unsigned read_token(const char **cursor, unsigned index, int *is_word) {
  const char *start = *cursor;
  while (!ends_token(**cursor)) ++*cursor;
  const char *end = *cursor;
  if (**cursor == ' ' || **cursor == '+') ++*cursor;
  *is_word = !is_digit(end[-1]);
  if (!*is_word) {
    unsigned number = 0;
    for (start += !is_digit(*start); start < end; start++) number = 10 * number + *start - '0';
    return number;
  }
  for (unsigned word = 0; word < WORD_COUNT; word++) {
    long same = 0;
    while (start + same < end && words[word][same] == start[same]) same++;
    if (start + same == end && !words[word][same]) return word;
  }
  fail(index, "unknown word");
}

static void read_program(void) {
  static char text[MAX_STEPS * 80];
  for (long length = 0, more = 1; more > 0; length += more)
    more = kernel(SYS_read, 0, (long)text + length, sizeof text - 1 - length);
  const char *cursor = text;
  for (unsigned index = 0;; index++, cursor++) {
    if (index == MAX_STEPS || !*cursor) fail(index, "expected `end`");
    struct step *step = &steps[index];
    int is_word;
    step->thread = read_token(&cursor, index, &is_word);
    step->verb = read_token(&cursor, index, &is_word);
    if (step->verb == W_end) return;
    for (unsigned count = 0; *cursor && *cursor != '\n';) {
      unsigned token = read_token(&cursor, index, &is_word);
      if (is_word && token == W_blocks) step->blocks = 1;
      else if (is_word && token == W_wakes) step->wakes = read_token(&cursor, index, &is_word);
      else if (count == MAX_OPERANDS) fail(index, "too many operands");
      else step->operands[count++] = token;
    }
  }
}

// ---- One call site for each step

// A site calls this, with the arguments in registers as it got them.
__thread void *callee;
static __thread unsigned current_step;
extern const char sites[];

__asm__(".pushsection .text\n"
        ".file 1 \"program.txt\"\n"
        ".balign " EXPANDED(SITE_BYTES) "\n"
        ".type sites, @function\n"
        "sites:\n"
        ".set .Lline, 0\n"
        ".rept " EXPANDED(MAX_STEPS) "\n"
        "  .set .Lline, .Lline + 1\n"
        "  .loc 1 .Lline\n"
        "  push %rax\n"
        "  call *%fs:callee@tpoff\n"
        "  pop %rcx\n"
        "  ret\n"
        "  .balign " EXPANDED(SITE_BYTES) "\n"
        ".endr\n"
        ".size sites, . - sites\n"
        ".popsection\n");

static const void *site_calling(void *function) {
  callee = function;
  return sites + SITE_BYTES * current_step;
}

// `AT(function)(arguments)` calls the function from the step's site.
#define AT(function) ((__typeof__(&*(function)))site_calling(function))

static void expect(int condition) {
  if (!condition) fail(current_step, "the call did not give what the step expects");
}

// ---- Accesses

typedef void access_hook(void *);
#define EACH_SIZE(X, prefix) X(prefix##1) X(prefix##2) X(prefix##4) X(prefix##8) X(prefix##16)
#define DECLARED(name) access_hook name;
#define LISTED(name) name,
#define HOOKS(prefix) EACH_SIZE(DECLARED, prefix) static access_hook *const prefix##_hooks[] = {EACH_SIZE(LISTED, prefix)};
HOOKS(__tsan_read) HOOKS(__tsan_unaligned_read) HOOKS(__tsan_volatile_read)
HOOKS(__tsan_write) HOOKS(__tsan_unaligned_write) HOOKS(__tsan_volatile_write)
HOOKS(__tsan_read_write)
void __tsan_read_range(void *, long), __tsan_write_range(void *, long);
void __tsan_func_entry(void *), __tsan_func_exit(void), __tsan_atomic_thread_fence(int);

static void plain_access(enum word verb, char *address, unsigned size, enum word hook) {
  int writes = verb == W_write;
  if (hook == W_range) {
    AT(writes ? __tsan_write_range : __tsan_read_range)(address, size);
    return;
  }
  access_hook *const *hooks =
      hook == W_read_write  ? __tsan_read_write_hooks
      : hook == W_unaligned ? (writes ? __tsan_unaligned_write_hooks : __tsan_unaligned_read_hooks)
      : hook == W_volatile  ? (writes ? __tsan_volatile_write_hooks : __tsan_volatile_read_hooks)
                            : (writes ? __tsan_write_hooks : __tsan_read_hooks);
  AT(hooks[__builtin_ctz(size)])(address);
}

// The operands are those after the size. gcc declares these hooks itself in an instrumented file
// only.
#define ATOMICS(bits, type)                                                                        \
  typedef type modify##bits(type *, type, int);                                                    \
  typedef int exchange##bits(type *, type *, type, int, int);                                      \
  type __tsan_atomic##bits##_load(type *, int);                                                    \
  void __tsan_atomic##bits##_store(type *, type, int);                                             \
  type __tsan_atomic##bits##_compare_exchange_val(type *, type, type, int, int);                   \
  exchange##bits __tsan_atomic##bits##_compare_exchange_strong,                                    \
      __tsan_atomic##bits##_compare_exchange_weak;                                                 \
  modify##bits __tsan_atomic##bits##_exchange, __tsan_atomic##bits##_fetch_add,                    \
      __tsan_atomic##bits##_fetch_sub, __tsan_atomic##bits##_fetch_and,                            \
      __tsan_atomic##bits##_fetch_or, __tsan_atomic##bits##_fetch_xor,                             \
      __tsan_atomic##bits##_fetch_nand;                                                            \
  static void atomic##bits(enum word verb, type *atomic, const unsigned *operands) {               \
    static modify##bits *const modifiers[] = {                                                     \
        __tsan_atomic##bits##_exchange,  __tsan_atomic##bits##_fetch_add,                          \
        __tsan_atomic##bits##_fetch_sub, __tsan_atomic##bits##_fetch_and,                          \
        __tsan_atomic##bits##_fetch_or,  __tsan_atomic##bits##_fetch_xor,                          \
        __tsan_atomic##bits##_fetch_nand};                                                         \
    type old = *atomic, new = current_step;                                                        \
    if (verb == W_load) {                                                                          \
      expect(AT(__tsan_atomic##bits##_load)(atomic, operands[0]) == old);                          \
    } else if (verb == W_store) {                                                                  \
      AT(__tsan_atomic##bits##_store)(atomic, new, operands[0]);                                   \
      expect(*atomic == new);                                                                      \
    } else if (verb == W_rmw) {                                                                    \
      expect(AT(modifiers[operands[0] - W_exchange])(atomic, new, operands[1]) == old);            \
    } else {                                                                                       \
      int success = operands[1], failure = operands[2], succeeds = operands[3] == W_succeeds;      \
      type guess = succeeds ? old : (type)~old;                                                    \
      exchange##bits *hook = operands[0] == W_weak ? __tsan_atomic##bits##_compare_exchange_weak   \
                                                   : __tsan_atomic##bits##_compare_exchange_strong;\
      if (operands[0] == W_val)                                                                    \
        guess = AT(__tsan_atomic##bits##_compare_exchange_val)(atomic, guess, new, success, failure); \
      else                                                                                         \
        expect(!!(char)AT(hook)(atomic, &guess, new, success, failure) == succeeds);               \
      expect(guess == old && *atomic == (succeeds ? new : old));                                   \
    }                                                                                              \
  }
ATOMICS(8, uint8_t) ATOMICS(16, uint16_t) ATOMICS(32, uint32_t) ATOMICS(64, uint64_t)
ATOMICS(128, unsigned __int128)

static void atomic_access(enum word verb, void *address, unsigned size, const unsigned *operands) {
  switch (size) {
  case 1: atomic8(verb, address, operands); break;
  case 2: atomic16(verb, address, operands); break;
  case 4: atomic32(verb, address, operands); break;
  case 8: atomic64(verb, address, operands); break;
  default: atomic128(verb, address, operands);
  }
}

// ---- Memory, locks and the like

static char *allocate(size_t size, enum word source, struct thread *self) {
  switch (source) {
  case W_malloc: return AT(malloc)(size);
  case W_calloc: return AT(calloc)(1, size);
  case W_mmap: return AT(mmap)(0, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  case W_stack: return self->stack_bytes;
  default:
    static_bytes_used += (size + PAGE_BYTES - 1) / PAGE_BYTES * PAGE_BYTES;
    return static_bytes + STATIC_BYTES - static_bytes_used;
  }
}

static int initialise(void *object, enum word kind, unsigned parties) {
  switch (kind) {
  case W_mutex: return AT(pthread_mutex_init)(object, 0);
  case W_rwlock: return AT(pthread_rwlock_init)(object, 0);
  case W_condition: return AT(pthread_cond_init)(object, 0);
  case W_barrier: return AT(pthread_barrier_init)(object, 0, parties);
  default: return AT(sem_init)(object, 0, 0);
  }
}

static int destroy(void *object, enum word kind) {
  switch (kind) {
  case W_mutex: return AT(pthread_mutex_destroy)(object);
  case W_rwlock: return AT(pthread_rwlock_destroy)(object);
  case W_condition: return AT(pthread_cond_destroy)(object);
  case W_barrier: return AT(pthread_barrier_destroy)(object);
  default: return AT(sem_destroy)(object);
  }
}

static int lock(void *object, enum word kind, enum word mode, int tries) {
  if (kind == W_mutex) return AT(tries ? pthread_mutex_trylock : pthread_mutex_lock)(object);
  if (mode == W_shared) return AT(tries ? pthread_rwlock_tryrdlock : pthread_rwlock_rdlock)(object);
  return AT(tries ? pthread_rwlock_trywrlock : pthread_rwlock_wrlock)(object);
}

static void *run_thread(void *);

static void create(struct thread *child, int is_detached) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 256 << 10);
  if (is_detached) pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
  expect(!AT(pthread_create)(&child->handle, &attributes, run_thread, child));
}

static char *address_in(const unsigned *operands) { return blocks[operands[0]].start + operands[1]; }

// A step whose first operand is a block.
static void use_block(const struct step *step, struct thread *self) {
  static const struct timespec long_ago;
  const unsigned *operands = step->operands;
  struct block *block = &blocks[operands[0]];
  void *start = block->start;
  switch (step->verb) {
  case W_read: case W_write:
    plain_access(step->verb, address_in(operands), operands[2], operands[3]);
    break;
  case W_load: case W_store: case W_rmw: case W_cas:
    atomic_access(step->verb, address_in(operands), operands[2], operands + 3);
    break;
  case W_memset: AT(memset)(address_in(operands), 1, operands[2]); break;
  case W_memcmp: AT(memcmp)(address_in(operands), address_in(operands + 3), operands[2]); break;
  case W_memcpy:
    AT(operands[0] == operands[3] ? memmove : memcpy)(address_in(operands), address_in(operands + 3), operands[2]);
    break;
  case W_allocate:
    *block = (struct block){allocate(operands[1], operands[2], self), operands[1], operands[2], 0};
    expect(block->start && block->start != MAP_FAILED);
    break;
  case W_realloc:
    blocks[operands[1]] = (struct block){AT(realloc)(start, operands[2]), operands[2], W_malloc, 0};
    break;
  case W_free:
    if (block->source == W_mmap) expect(!AT(munmap)(start, block->size));
    else AT(free)(start);
    break;
  case W_init: expect(!initialise(start, block->object = operands[1], operands[2])); break;
  case W_destroy: expect(!destroy(start, block->object)); break;
  case W_lock: expect(!lock(start, block->object, operands[1], 0)); break;
  case W_try_lock:
    expect(lock(start, block->object, operands[1], 1) == (operands[2] == W_fails ? EBUSY : 0));
    break;
  case W_unlock:
    expect(!(block->object == W_mutex ? AT(pthread_mutex_unlock)(start) : AT(pthread_rwlock_unlock)(start)));
    break;
  case W_wait: expect(!AT(pthread_cond_wait)(start, (void *)blocks[operands[1]].start)); break;
  case W_time_out:
    expect(AT(pthread_cond_timedwait)(start, (void *)blocks[operands[1]].start, &long_ago) == ETIMEDOUT);
    break;
  case W_signal: expect(!AT(pthread_cond_signal)(start)); break;
  case W_broadcast: expect(!AT(pthread_cond_broadcast)(start)); break;
  case W_arrive: expect(AT(pthread_barrier_wait)(start) <= 0); break;
  case W_post: expect(!AT(sem_post)(start)); break;
  case W_take: expect(!AT(sem_wait)(start)); break;
  default: fail(current_step, "unknown step");
  }
}

static void perform(const struct step *step, struct thread *self) {
  unsigned operand = step->operands[0];
  switch (step->verb) {
  case W_fence: AT(__tsan_atomic_thread_fence)(operand); break;
  case W_create: create(&threads[operand], step->operands[1] == W_detached); break;
  case W_join: expect(!AT(pthread_join)(threads[operand].handle, 0)); break;
  case W_detach: expect(!AT(pthread_detach)(threads[operand].handle)); break;
  case W_call: __tsan_func_entry((char *)site_calling(0) + 1); break;
  case W_return: __tsan_func_exit(); break;
  case W_end: exit(0);
  default: use_block(step, self);
  }
}

// ---- The fixed interleaving

static void yield(void) { kernel(SYS_sched_yield, 0, 0, 0); }

// Waits until all that `step` set going has come to rest.
static void await_end_of(const struct step *step) {
  int kernel_id = threads[step->thread].kernel_id;
  if (step->verb == W_wait) {
    // glibc gives up the mutex only once a signal would reach the waiter.
    pthread_mutex_t *mutex = (void *)blocks[step->operands[1]].start;
    while (__atomic_load_n(&mutex->__data.__owner, __ATOMIC_SEQ_CST) == kernel_id) yield();
  }
  while (step->blocks && !is_asleep(kernel_id)) yield();
  while (step->verb == W_exit && exists(kernel_id)) yield();
  due_to_wake += step->wakes;
  for (unsigned seen; (seen = __atomic_load_n(&woken, __ATOMIC_SEQ_CST)) != due_to_wake;) {
    if (seen > due_to_wake) fail(step - steps, "a blocked call returned early");
    sleep_while(&woken, seen);
  }
}

// Tells whether the next step is the same thread's.
static int hand_over(const struct step *step) {
  next_step++;
  if (step[1].thread == step->thread) return 1;
  add_and_wake(&threads[step[1].thread].may_run);
  return 0;
}

static void *run_thread(void *thread) {
  struct thread *self = thread;
  _Alignas(16) char stack_bytes[STACK_BYTES];
  self->stack_bytes = stack_bytes;
  self->kernel_id = kernel(SYS_gettid, 0, 0, 0);
  if (self != threads) add_and_wake(&woken);
  for (int may_run = 0;;) {
    while (!may_run && !__atomic_exchange_n(&self->may_run, 0, __ATOMIC_SEQ_CST))
      sleep_while(&self->may_run, 0);
    const struct step *step = &steps[current_step = next_step];
    if (step != steps) await_end_of(step - 1);
    if (step->verb == W_exit) {
      hand_over(step);
      return 0;
    } else if (step->blocks) {
      may_run = hand_over(step);
      perform(step, self);
      add_and_wake(&woken);
    } else {
      perform(step, self);
      may_run = hand_over(step);
    }
  }
}

void __tsan_init(void);

int main(void) {
  __tsan_init();
  stay_on_this_processor();
  read_program();
  threads[0].may_run = 1;
  run_thread(&threads[0]);
}
