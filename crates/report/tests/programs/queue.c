void __tsan_event(const char *name, const void *address);
void release(const char *name, const void *address);
int payload;
union { long words[5]; } queue_lock;

static inline __attribute__((always_inline)) void drain(void) {
  __tsan_event("drain", &payload);
}
void consume(void) { drain(); }
void produce(void) {
	/* 数 */ __tsan_event("produce", &payload);
}
void descend(int depth) {
  if (depth) descend(depth - 1);
  else release("release", &payload);
}
int main(void) {
  __tsan_event("start", &queue_lock);
  consume();
  produce();
  descend(50);
  release("again", &payload);
}
