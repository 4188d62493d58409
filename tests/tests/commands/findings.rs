//! What a finding says, and that it arrives whatever becomes of the program.

use racewarden_tests::{Sandbox, compilers};

const HEADING: &str = "error[data-race]";

#[test]
fn a_program_run_by_itself_prints_its_findings_and_exits_66() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox
            .sh("racewarden cc race.c -o race; racewarden cc clean.c -o clean")
            .quiet();
        let outcome = sandbox.sh("env -i ./race").exits(66).prints("finished");
        outcome.says(HEADING).says("total = 1;").says("total = 2;");
        sandbox.sh("env -i ./clean").quiet();
        sandbox.sh("env -i ./clean 7").exits(7);
    }
}

#[test]
fn a_finding_outlasts_its_process() {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -g race.c").quiet();
    for ending in ["crash", "abort", "_exit", "exec", "kill"] {
        let outcome = sandbox.assert_one_race(&format!("./a.out {ending}"), "race.c");
        assert_eq!(outcome.says(HEADING).stdout, "");
        sandbox.sh(&format!("./a.out {ending}")).says(HEADING);
    }
}

#[test]
fn under_run_a_process_keeps_its_own_status() {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -g race.c").quiet();
    sandbox
        .assert_one_race("sh -c './a.out; echo status $?'", "race.c")
        .prints("status 0");
}

#[test]
fn one_race_is_reported_once() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox.sh("racewarden cc -g -O2 repeated.c").quiet();
        assert_eq!(
            sandbox
                .sh("./a.out")
                .exits(66)
                .stderr
                .matches(HEADING)
                .count(),
            1
        );
        let outcome = sandbox.assert_one_race("sh -c './a.out; ./a.out; ./a.out'", "repeated.c");
        assert_eq!(outcome.stderr.matches(HEADING).count(), 1);
        assert_eq!(sandbox.results().findings()[0]["count"], 3);
    }
}

#[test]
fn a_report_names_threads_locks_and_memory() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox
            .sh("racewarden cc -g details.c -o heap; racewarden cc -g race.c -o global")
            .quiet();
        sandbox
            .assert_one_race("./heap", "details.c")
            .says("thread `main`, holding `right_lock`")
            .says("thread `producer`, holding `left_lock`")
            .says("started at")
            .says("details.c:24");
        let results = sandbox.results();
        let memory = &results.findings()[0]["place"]["memory"];
        assert_eq!(memory["type"], "heap");
        assert_eq!(
            (&memory["size"], &memory["offset"]),
            (&40.into(), &8.into())
        );

        let outcome = sandbox.assert_one_race("./global", "race.c");
        outcome.says("write of `total` (4 bytes) races with an earlier write");
    }
}

#[test]
fn a_stripped_program_gets_offsets_and_a_hint() {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -s race.c -o app").quiet();
    sandbox
        .sh("racewarden run --json results.json -- ./app")
        .exits(66)
        .says("app+0x")
        .says("strip");
    assert_eq!(sandbox.results().kinds(), ["data-race"]);
}

#[test]
fn history_sets_how_far_back_the_earlier_stack_is_kept() {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -g -O1 distant.c").quiet();
    sandbox.assert_one_race("./a.out 1000000", "distant.c");

    let short = "racewarden run --json results.json --history 1024 -- ./a.out 1000000";
    sandbox
        .sh(short)
        .exits(66)
        .says("stack not kept")
        .says("--history");
    let results = sandbox.results();
    let earlier = &results.findings()[0]["stacks"][1];
    assert_eq!(earlier["thread"], "T1");
    assert_eq!(earlier["frames"], serde_json::json!([]));

    let long = "RACEWARDEN_OPTIONS=history=1024 \
        racewarden run --json results.json --history 8000000 -- ./a.out 5000000";
    sandbox.sh(long).exits(66);
    assert!(
        sandbox
            .results()
            .sites_missing(&sandbox.path("distant.c"))
            .is_empty()
    );
}

#[test]
fn a_program_by_itself_exits_while_a_thread_is_blocked_on_a_stream() {
    let sandbox = Sandbox::default();
    sandbox.write(
        "a.c",
        r#"
        #include <pthread.h>
        #include <stdio.h>
        #include <unistd.h>
        volatile int shared;
        static void *reader(void *stream) { shared = 1; fgetc(stream); return NULL; }
        int main(void) {
          int ends[2];
          pthread_t thread;
          if (pipe(ends) != 0) return 1;
          FILE *stream = fdopen(ends[0], "r");
          pthread_create(&thread, NULL, reader, stream);
          while (ftrylockfile(stream) == 0) { funlockfile(stream); usleep(1000); }
          printf("saw %d", shared);
        }"#,
    );
    sandbox
        .sh("racewarden cc a.c && ./a.out")
        .exits(66)
        .prints("saw 1");
}

#[test]
fn a_library_that_is_loaded_where_another_was_has_no_past() {
    let sandbox = Sandbox::default();
    sandbox.write("plugin.c", "int calls; void call(void) { calls++; }");
    sandbox.write(
        "a.c",
        r#"
        #include <dlfcn.h>
        #include <pthread.h>
        #include <stdatomic.h>
        static atomic_int done;
        static void *use(void *arg) {
          void *plugin = dlopen("./plugin.so", RTLD_NOW);
          ((void (*)(void))dlsym(plugin, "call"))();
          dlclose(plugin);
          atomic_store_explicit(&done, 1, memory_order_relaxed);
          return arg;
        }
        int main(void) {
          pthread_t thread;
          pthread_create(&thread, NULL, use, NULL);
          while (!atomic_load_explicit(&done, memory_order_relaxed)) {}
          use(NULL);
          return pthread_join(thread, NULL);
        }"#,
    );
    sandbox
        .sh("racewarden cc -shared -fPIC plugin.c -o plugin.so && racewarden cc a.c && ./a.out")
        .quiet();
}
