//! Deadlocks, snapshots and the options of the lock analyses.

use std::time::{Duration, Instant};

use racewarden_tests::{Sandbox, repository};

const RUN: &str = "racewarden run --json results.json";

fn built(fixture: &str) -> Sandbox {
    let sandbox = Sandbox::default();
    let source = repository().join("fixtures/locks").join(fixture);
    let compiler = if fixture.ends_with(".rs") {
        "rustc --edition 2021"
    } else {
        "cc"
    };
    sandbox
        .sh(&format!(
            "racewarden {compiler} -g -o a.out '{}'",
            source.display()
        ))
        .ok();
    sandbox
}

#[test]
fn a_deadlock_is_one_finding_and_ends_a_program_run_by_itself() {
    let sandbox = built("deadlock_abba.c");
    sandbox
        .sh("./a.out")
        .exits(66)
        .says("1 finding (1 deadlock)");
    sandbox.sh(&format!("{RUN} -- ./a.out")).exits(66);
    assert_eq!(sandbox.results().kinds(), ["deadlock"]);
}

#[test]
fn lock_order_can_be_turned_off_or_made_strict() {
    for (fixture, choice, code) in [
        ("lock_order_abba.c", "off", 0),
        ("lock_order_gate_lock_clean.c", "strict", 66),
        ("lock_order_single_thread_clean.c", "strict", 66),
    ] {
        built(fixture)
            .sh(&format!("{RUN} --lock-order {choice} -- ./a.out"))
            .exits(code);
    }
}

#[test]
fn locksets_are_checked_only_on_request_and_name_rust_locks() {
    let sandbox = Sandbox::default();
    sandbox.write(
        "a.rs",
        r#"
        use std::sync::{Mutex, RwLock, atomic::{AtomicBool, Ordering::Relaxed}};
        static LEFT: Mutex<()> = Mutex::new(());
        static RIGHT: RwLock<()> = RwLock::new(());
        static BETWEEN: Mutex<()> = Mutex::new(());
        static DONE: AtomicBool = AtomicBool::new(false);
        static mut TOTAL: u32 = 0;
        fn main() {
            let other = std::thread::spawn(|| {
                while !DONE.load(Relaxed) {}
                drop(BETWEEN.lock());
                let _held = RIGHT.write();
                unsafe { TOTAL += 1 };
            });
            { let _held = LEFT.lock(); unsafe { TOTAL += 2 }; }
            if std::env::args().len() == 1 { drop(BETWEEN.lock()); }
            DONE.store(true, Relaxed);
            other.join().unwrap();
        }"#,
    );
    sandbox
        .sh(&format!(
            "racewarden rustc --edition 2021 a.rs && {RUN} -- ./a"
        ))
        .ok();
    for (command, kind) in [
        ("--lockset -- ./a", "lockset-violation"),
        ("--lockset -- ./a racy", "data-race"),
    ] {
        let outcome = sandbox.sh(&format!("{RUN} {command}")).exits(66);
        outcome.says("holding `a::LEFT`").says("holding `a::RIGHT`");
        assert_eq!(sandbox.results().kinds(), [kind]);
    }
}

#[test]
fn a_test_that_hangs_under_libtest_is_reported_before_the_harness_gives_up() {
    let sandbox = Sandbox::default();
    sandbox.write(
        "a.rs",
        "
        #[test] fn passes() {}
        #[test] fn hangs() {
            let (_sender, receiver) = std::sync::mpsc::channel::<()>();
            let _ = receiver.recv(); // <- site
        }",
    );
    sandbox.sh("racewarden rustc --test a.rs").ok();
    for threads in [1, 4] {
        let start = Instant::now();
        sandbox
            .sh(&format!("{RUN} -- ./a --test-threads {threads}"))
            .exits(66);
        assert!(
            start.elapsed() < Duration::from_secs(50),
            "libtest stops its timer at 60 seconds"
        );
        assert_eq!(sandbox.results().kinds(), ["deadlock"]);
        assert!(
            sandbox
                .results()
                .sites_missing(&sandbox.path("a.rs"))
                .is_empty()
        );
    }
}

#[test]
fn the_time_limit_shows_every_thread_and_its_locks() {
    let sandbox = Sandbox::default();
    sandbox.write("a.c", r#"
        #include <pthread.h>
        #include <signal.h>
        #include <unistd.h>
        static pthread_mutex_t busy_lock, idle_lock;
        static void spins(void) { for (;;) {} }
        static void sleeps(void) { for (;;) sleep(100); }
        static void *worker(void *lock) {
          sigset_t all;
          sigfillset(&all);
          pthread_sigmask(SIG_BLOCK, &all, NULL);
          pthread_mutex_lock(lock);
          lock == &busy_lock ? spins() : sleeps();
          return NULL;
        }
        int main(void) {
          pthread_t threads[3];
          for (int i = 0; i < 3; i++) pthread_create(&threads[i], NULL, worker, i ? &idle_lock : &busy_lock);
          return pthread_join(threads[0], NULL);
        }"#);
    let outcome = sandbox
        .sh(&format!(
            "racewarden cc -g a.c && {RUN} --timeout 2 -- ./a.out"
        ))
        .exits(124);
    for text in ["spins (", "`busy_lock`", "`idle_lock`", "`T3`", "main ("] {
        assert!(outcome.stderr.contains(text), "no {text} in {outcome}");
    }
    assert!(sandbox.results().findings().is_empty());
}
