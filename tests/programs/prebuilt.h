// A library that orders threads with atomics of its own. It is built without Racewarden.
#include <immintrin.h>
#include <setjmp.h>

struct large { long words[300]; };
struct pair { long whole; double real; };

void latch_open(int which);
void latch_wait(int which);

// Runs `task` on the library's thread.
void pool_start();
void pool_submit(void (*task)(void *), void *data);
void pool_stop();

// Copies through a block that one thread allocates and the other frees.
void mail_send(const char *text);
void mail_receive(char *text);

// Each waits for a latch first.
void wait_and_throw(int which);
void wait_and_jump(int which, jmp_buf where);

double mixed(int a, long b, char c, short d, long e, long f, long g, double h, float i, large j, long double k);
large doubled(large value);
pair paired(long whole, double real);
long double halved(long double value);
double summed(int count, ...);
__attribute__((target("avx"))) __m256d added(__m256d a, __m256d b);
int recurse(int depth, int (*callback)(int));
int is_own_handler(void (*handler)());
void handler();
