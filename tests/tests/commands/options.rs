//! `TSAN_OPTIONS`, in a program that runs by itself and under `racewarden run`.

use racewarden_tests::{Outcome, Sandbox};

/// The status that `faults.c` returns.
const OWN_STATUS: i32 = 7;
const ABORTED: i32 = 134;

const RUN: &str = "racewarden run --json results.json";

fn built() -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -g faults.c").quiet();
    sandbox
}

/// The `exit` keeps the shell, which turns a signal into a status.
#[track_caller]
fn with(sandbox: &Sandbox, options: &str, line: &str) -> Outcome {
    sandbox.sh(&format!("TSAN_OPTIONS=\"{options}\" {line} || exit $?"))
}

#[test]
fn a_finding_ends_the_process_as_the_options_say() {
    let sandbox = built();
    for (options, status, goes_on) in [
        ("exitcode=23", 23, true),
        ("exitcode=0", OWN_STATUS, true),
        ("abort_on_error=1", ABORTED, true),
        ("halt_on_error=1", 66, false),
        ("halt_on_error=1,exitcode=23", 23, false),
        ("halt_on_error=1 abort_on_error=1", ABORTED, false),
    ] {
        let alone = with(&sandbox, options, "./a.out first second").exits(status);
        assert_eq!(alone.stderr.contains("`second`"), goes_on, "{alone}");
        assert_eq!(alone.stdout == "end\n", goes_on, "{alone}");

        let line = format!("{RUN} -- sh -c './a.out first second; echo status $?'");
        let run = with(&sandbox, options, &line).exits(66);
        let run = run.prints(&format!("status {status}\n"));
        assert_eq!(run.stderr.contains("rest was not checked"), !goes_on);
        assert_eq!(sandbox.results().kinds().len(), 1 + usize::from(goes_on));

        with(&sandbox, options, "./a.out").exits(OWN_STATUS);
    }
    with(&sandbox, "exitcode=23", "./a.out deadlock").exits(23);
}

#[test]
fn a_process_does_not_halt_on_what_the_run_lets_pass() {
    let sandbox = built();
    sandbox.write("first.supp", "race:bump_first");
    sandbox.sh(&format!("{RUN} -- ./a.out first || true")).ok();
    sandbox
        .sh("racewarden gate --write-baseline known results.json")
        .ok();
    let options = "halt_on_error=1 exitcode=23";
    for leniency in ["--suppressions first.supp", "--baseline known"] {
        let line = format!("{RUN} {leniency} -- ./a.out first");
        with(&sandbox, options, &line).exits(OWN_STATUS);
        let halted = with(&sandbox, options, &(line + " second")).exits(66);
        assert_eq!(halted.says("`second`").stdout, "");
    }
    let line = format!("{RUN} --fail-on deadlock -- ./a.out first second");
    with(&sandbox, options, &line).exits(OWN_STATUS);
}

#[test]
fn each_switch_hides_its_own_findings_and_no_others() {
    let sandbox = built();
    for (option, fault, kind) in [
        ("detect_deadlocks=0", "inversion", "lock-order-inversion"),
        ("report_thread_leaks=0", "leak", "thread-leak"),
        ("report_destroy_locked=0", "destroy", "lock-misuse"),
        ("report_mutex_bugs=0", "unlock", "lock-misuse"),
        ("report_atomic_races=0", "mixed", "data-race"),
        ("force_seq_cst_atomics=1", "relaxed", "data-race"),
        ("ignore_interceptors_accesses=1", "memset", "data-race"),
        ("report_bugs=0", "first", "data-race"),
    ] {
        let line = format!("./a.out {fault}");
        with(&sandbox, "ignore_noninstrumented_modules=1", &line)
            .exits(66)
            .says(&format!("error[{kind}]"));
        assert_eq!(with(&sandbox, option, &line).exits(OWN_STATUS).stderr, "");
        with(&sandbox, option, &format!("{RUN} -- {line}")).exits(OWN_STATUS);
    }
    let all = "detect_deadlocks=0 report_thread_leaks=0 report_destroy_locked=0 \
        report_mutex_bugs=0 report_atomic_races=0 ignore_interceptors_accesses=1";
    with(&sandbox, all, "./a.out first").exits(66);
    with(&sandbox, "report_bugs=0", &format!("{RUN} -- ./a.out")).says("report_bugs=0 is set");
}

#[test]
fn a_library_without_instrumentation_may_be_ignored() {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc loader.c").quiet();
    for (compiler, status) in [("gcc", 0), ("racewarden cc", 66)] {
        sandbox
            .sh(&format!(
                "{compiler} -shared -fPIC plain_library.c -o libcalls.so"
            ))
            .quiet();
        sandbox.sh("./a.out").exits(66);
        with(&sandbox, "ignore_noninstrumented_modules=1", "./a.out").exits(status);
    }
}

#[test]
fn the_report_goes_to_the_log_path_if_there_is_anything_to_report() {
    let sandbox = built();
    let options = "log_path='my logs/tsan' log_exe_name=1 log_suffix=.txt";
    with(&sandbox, options, "./a.out").exits(OWN_STATUS);
    assert!(!sandbox.path("my logs").exists());
    let take_log = "cat 'my logs'/tsan.a.out.[0-9]*.txt; rm -r 'my logs'";

    assert_eq!(
        with(&sandbox, options, "./a.out first").exits(66).stderr,
        ""
    );
    sandbox
        .sh(take_log)
        .prints("error[data-race]")
        .prints("1 finding");
    with(&sandbox, options, &format!("{RUN} -- ./a.out first"))
        .exits(66)
        .says("error[data-race]");
    sandbox.sh(take_log).prints("error[data-race]");

    with(&sandbox, "log_path=stdout", "./a.out first").prints("error[data-race]");
    with(&sandbox, "log_path=a.out/log", "./a.out first")
        .exits(66)
        .says("cannot write to")
        .says("error[data-race]");
}

#[test]
fn another_sanitizer_keeps_a_log_of_its_own() {
    let sandbox = Sandbox::default();
    sandbox
        .sh("racewarden cc -g -fsanitize=thread,undefined faults.c")
        .quiet();
    let line = "UBSAN_OPTIONS=log_path=theirs ./a.out overflow first";
    assert_eq!(with(&sandbox, "log_path=ours", line).exits(66).stderr, "");
    sandbox.sh("cat ours.*").prints("error[data-race]");
    sandbox.sh("cat theirs.*").prints("signed integer overflow");
}

#[test]
fn text_has_the_colour_and_the_paths_that_are_asked_for() {
    let sandbox = Sandbox::default();
    sandbox
        .sh("mkdir -p top/src; mv faults.c in_turn.h top/src; racewarden cc -g top/src/faults.c")
        .quiet();
    for line in ["./a.out first", "racewarden run -- ./a.out first"] {
        let plain = with(&sandbox, "color=auto", line).says(" top/src/faults.c:");
        assert!(!plain.stderr.contains('\x1b'), "{plain}");
        with(&sandbox, "color=always strip_path_prefix=/top/", line)
            .says("\x1b[1;31m")
            .says(" src/faults.c:")
            .says("first++");
    }
}

#[test]
fn the_exit_may_wait_for_a_late_race() {
    // The race ends the wait.
    with(
        &built(),
        "atexit_sleep_ms=170000 halt_on_error=1",
        "./a.out late",
    )
    .exits(66)
    .says("last_handler");
}

#[test]
fn later_sources_win_and_a_key_without_meaning_costs_one_warning() {
    let sandbox = Sandbox::default();
    sandbox
        .sh(r#"racewarden cc -g -DOPTIONS='"exitcode=11 lockset=1"' faults.c"#)
        .quiet();
    sandbox.write("a.out.options", "# ours\r\nexitcode=12\r\n");
    sandbox.sh("./a.out first").exits(11);
    with(&sandbox, "include=%b.options", "./a.out first").exits(12);
    let line = "RACEWARDEN_OPTIONS=exitcode=13 ./a.out first";
    with(&sandbox, "exitcode=12", line).exits(13);

    let options = "flush_memory_ms=5 second_deadlock_stack=1 history_size=7 flush_memory_ms=9";
    let warning =
        "warning: TSAN_OPTIONS: `flush_memory_ms=9` has no meaning in Racewarden, and is ignored\n";
    let alone = with(&sandbox, options, "./a.out").exits(OWN_STATUS);
    assert_eq!(alone.stderr, warning);
    let run = with(
        &sandbox,
        options,
        "racewarden run -- sh -c './a.out; ./a.out'",
    );
    assert_eq!(run.exits(OWN_STATUS).stderr.matches(warning).count(), 1);

    with(&sandbox, "halt_on_error=2", "./a.out")
        .exits(2)
        .says("TSAN_OPTIONS: halt_on_error is `2`, not 0 or 1");
}

#[test]
fn an_allocation_that_fails_gives_null_unless_the_options_forbid_it() {
    let sandbox = built();
    for (options, fault, printed) in [
        ("", "huge", "null"),
        ("max_allocation_size_mb=3", "3mb", "block"),
        (
            "max_allocation_size_mb=2 allocator_may_return_null=1",
            "3mb",
            "null",
        ),
    ] {
        let outcome = with(&sandbox, options, &format!("./a.out {fault}"));
        outcome.exits(OWN_STATUS).prints(printed);
    }
    for (options, fault, cause) in [
        (
            "allocator_may_return_null=0",
            "huge",
            "not that much memory",
        ),
        ("max_allocation_size_mb=2", "3mb", "3145728 bytes"),
    ] {
        for runner in ["", "racewarden run --"] {
            with(&sandbox, options, &format!("{runner} ./a.out {fault}"))
                .exits(66)
                .says("error[program-failure]")
                .says(cause);
        }
    }
}
