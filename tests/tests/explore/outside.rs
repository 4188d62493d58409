//! Threads that block or spin where the scheduler has no say.

use crate::replay::assert_replays;
use crate::{build, token};

#[test]
fn a_pipe_between_threads_neither_hangs_nor_diverges() {
    let source = r#"
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>
int ends[2];
atomic_int total;
void *reader(void *arg) {
  for (char byte; read(ends[0], &byte, 1) == 1;) printf("%d ", total = total + 1);
  return arg;
}
int main(void) {
  pthread_t thread;
  if (pipe(ends) || pthread_create(&thread, 0, reader, 0)) return 1;
  for (int i = 0; i < 4; i++) {
    sched_yield();
    printf("%zd ", write(ends[1], "", 1));
    printf("%d ", total = total + 1);
  }
  close(ends[1]);
  pthread_join(thread, 0);
  return total != 8;
}"#;
    assert_replays(&build("pipe.c", source));
}

#[test]
fn a_spin_on_plain_memory_ends_and_is_a_race() {
    let source = r#"
#include <pthread.h>
volatile int turn;
void *answer(void *arg) { while (turn != 1) {} turn = 2; return arg; }
int main(void) {
  pthread_t thread;
  pthread_create(&thread, 0, answer, 0);
  turn = 1;
  while (turn != 2) {}
  return pthread_join(thread, 0);
}"#;
    let sandbox = build("spin.c", source);
    sandbox
        .sh("racewarden run --explore 1 -- ./a.out")
        .exits(66)
        .says("error[data-race]");
}

#[test]
fn time_really_passes_for_a_child_and_in_a_poll() {
    let source = r#"
#include <assert.h>
#include <poll.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>
long millis(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}
int main(void) {
  for (int wait = 1; wait < 50; wait *= 5) {
    long start = millis();
    poll(0, 0, wait);
    assert(millis() - start >= wait);
  }
  if (fork() == 0) execlp("sleep", "sleep", "0.1", (char *)0);
  for (int seconds = 0; waitpid(-1, 0, WNOHANG) == 0; seconds++) {
    assert(seconds < 60);
    sleep(1);
  }
}"#;
    build("child.c", source)
        .sh("racewarden run --explore 2 -- ./a.out")
        .ok();
}

#[test]
fn a_poll_takes_its_time_however_late_the_monitor_starts() {
    let source = r#"
#include <assert.h>
#include <poll.h>
#include <sys/prctl.h>
#include <time.h>
int main(void) {
  struct timespec start, end;
  // The first reading of a clock starts the monitor, which inherits this slack for its sleeps.
  prctl(PR_SET_TIMERSLACK, 30000000);
  clock_gettime(CLOCK_MONOTONIC, &start);
  prctl(PR_SET_TIMERSLACK, 1);
  poll(0, 0, 150);
  clock_gettime(CLOCK_MONOTONIC, &end);
  assert((end.tv_sec - start.tv_sec) * 1000000000 + end.tv_nsec - start.tv_nsec >= 150000000);
}"#;
    build("late.c", source)
        .sh("racewarden run --explore 3 -- ./a.out")
        .ok();
}

#[test]
fn a_replay_that_something_outside_leads_astray_says_so() {
    let source = r#"
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>
atomic_int count;
int main(void) {
  if (access("detour", F_OK) == 0) count++;
  abort();
}"#;
    let sandbox = build("astray.c", source);
    sandbox
        .sh("racewarden run --json results.json --explore 1 -- ./a.out")
        .exits(66);
    let replay = format!(
        "touch detour; racewarden run --replay {} -- ./a.out",
        token(&sandbox)
    );
    sandbox
        .sh(&replay)
        .exits(66)
        .says("warning: the replay diverged");
}
