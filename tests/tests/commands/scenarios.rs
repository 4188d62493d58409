//! Programs of many scenarios, each with a faulty twin. `fixtures/libc/scenarios.h` describes them.

use racewarden_tests::{Compiler, Run, Sandbox, compilers, library_flags, repository};

/// Builds `source` with `command`, and checks each scenario and its twin. If `is_recorded`, the analysis of
/// each run's recording must agree.
fn check(compiler: Compiler, command: &str, source: &str, flags: &str, is_recorded: bool) {
    let sandbox = Sandbox::empty(compiler);
    let line = format!("racewarden {command} -g -w -pthread \"$0\" {flags}");
    let source = repository().join("fixtures").join(source);
    sandbox.shell(&line).arg(source).run().quiet();
    let list = sandbox.sh("./a.out").ok().stdout;
    assert!(list.lines().count() > 5);
    let mut wrong = Vec::new();
    for (name, kind) in list.lines().map(|line| line.split_once(' ').unwrap()) {
        for (twin, code, kinds) in [("", 0, &[][..]), ("faulty", 66, &[kind])] {
            let run = format!("--timeout 60 -- ./a.out {name} {twin}");
            let mut lines = vec![format!("racewarden run --json results.json {run}")];
            // A recording does not tell of a misuse by a wait, or of a process that was stopped.
            if is_recorded
                && !kinds
                    .iter()
                    .any(|it| ["lock-misuse", "deadlock"].contains(it))
            {
                let analyze = "racewarden analyze --json results.json trace";
                lines.push(format!(
                    "racewarden run --trace trace {run} || true; {analyze}"
                ));
            }
            for line in lines {
                let (outcome, results) = (sandbox.sh(&line), sandbox.results());
                let mut found = results.kinds();
                found.dedup();
                if outcome.status.code() != Some(code) || found != kinds {
                    wrong.push(outcome.to_string());
                }
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// gcc's build is recorded too.
fn check_c(file: &str, flags: &str) {
    for (compiler, level) in compilers().into_iter().zip(["-O0", "-O2"]) {
        let (command, source) = (format!("cc {level}"), format!("libc/kernel/{file}"));
        check(
            compiler,
            &command,
            &source,
            flags,
            compiler == Compiler::GCC,
        );
    }
}

#[test]
fn mapped_memory_has_no_past_and_one_object_for_each_byte() {
    check_c("memory.c", "");
}

#[test]
fn semaphores_barriers_and_completions_order_threads() {
    check_c("order.c", "");
}

#[test]
fn completions_order_threads_through_liburing() {
    if let Some(flags) = library_flags("-luring") {
        check_c("liburing.c", &flags.join(" "));
    }
}

#[test]
fn the_environment_and_the_locale_are_variables() {
    check_c("settings.c", "");
}

/// Each program is built once, with the options that leave most of its work to the library.
fn check_cxx(compiler: Compiler, objects: &str, internals: &str) {
    for (file, options) in [("objects", objects), ("internals", internals)] {
        let (command, source) = (format!("c++ {options}"), format!("libc/cxx/{file}.cpp"));
        check(compiler, &command, &source, "", false);
    }
}

#[test]
fn libstdcxx_hides_no_race_and_adds_none() {
    check_cxx(
        Compiler::GCC,
        "-std=c++11 -O0",
        "-std=c++17 -O0 -D_GLIBCXX_USE_CXX11_ABI=0",
    );
}

#[test]
fn a_static_libstdcxx_hides_no_race_and_adds_none() {
    check_cxx(
        Compiler::GCC,
        "-std=c++17 -O2 -static-libstdc++",
        "-std=c++20 -O0 -static-libstdc++",
    );
}

#[test]
fn libcxx_hides_no_race_and_adds_none() {
    if let (Some(&clang), Some(_)) = (compilers().get(1), library_flags("-lc++")) {
        let options = "-std=c++17 -O0 -stdlib=libc++";
        check_cxx(clang, options, options);
    }
}
