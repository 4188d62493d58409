//! Suppressions from every source, under `racewarden run` and in a program that runs by itself.

use racewarden_tests::{Sandbox, compilers};

/// The status that `two_callers.c` returns.
const OWN_STATUS: i32 = 7;

fn built() -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -g two_callers.c").quiet();
    sandbox.write("all.supp", "race_top:^bump$\nmutex:ledger\n");
    sandbox
}

#[test]
fn a_run_leaves_out_what_is_suppressed_and_lists_unused_rules() {
    let sandbox = built();
    for line in [
        "racewarden run --json results.json --suppressions all.supp -- ./a.out",
        "TSAN_OPTIONS=suppressions=all.supp racewarden run --json results.json -- ./a.out",
    ] {
        let outcome = sandbox.sh(line).exits(OWN_STATUS);
        assert_eq!(
            outcome.stderr,
            "note: all.supp:2: the suppression `mutex:ledger` is unused\n\
             racewarden: no findings in 1 process, 1 suppressed\n"
        );
        assert!(sandbox.results().findings().is_empty());
    }
}

#[test]
fn a_suppressed_caller_does_not_hide_another_caller_of_the_same_line() {
    let sandbox = built();
    for rule in ["race:count_visit", "race:^visits$"] {
        sandbox.write("one.supp", rule);
        for line in [
            "racewarden run --suppressions one.supp -- ./a.out",
            "RACEWARDEN_OPTIONS=suppressions=one.supp ./a.out",
        ] {
            let outcome = sandbox.sh(line).exits(66).says("count_error");
            assert!(!outcome.stderr.contains("count_visit"), "{outcome}");
        }
    }
}

#[test]
fn a_program_by_itself_is_quiet_and_keeps_its_status() {
    let sandbox = built();
    sandbox.sh("cp all.supp 'my rules'; mkdir elsewhere").ok();
    for line in [
        "RACEWARDEN_OPTIONS=suppressions=all.supp ./a.out",
        "TSAN_OPTIONS=\"halt_on_error=1:suppressions='my rules'\" ./a.out",
        "cd elsewhere; TSAN_OPTIONS=suppressions=all.supp ../a.out",
    ] {
        assert_eq!(sandbox.sh(line).exits(OWN_STATUS).stderr, "", "{line}");
    }
    sandbox
        .sh("TSAN_OPTIONS=suppressions=all.supp,print_suppressions=1 ./a.out")
        .says("`race_top:^bump$` matched 1 finding")
        .says("`mutex:ledger` is unused");
}

#[test]
fn a_program_may_carry_its_own_suppressions() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox.write("all.supp", "race:two_callers.c");
        for flags in [
            r#"-DDEFAULTS='"race:visits\nrace:errors"' -Wl,--gc-sections"#,
            r#"-DOPTIONS='"suppressions=all.supp"' -no-pie"#,
        ] {
            sandbox
                .sh(&format!("racewarden cc -g {flags} two_callers.c"))
                .quiet();
            assert_eq!(sandbox.sh("./a.out").exits(OWN_STATUS).stderr, "");
            sandbox
                .sh("racewarden run -- ./a.out")
                .exits(OWN_STATUS)
                .says("1 suppressed");
        }
    }
}

#[test]
fn called_from_lib_covers_what_a_library_does_through_the_c_library() {
    let sandbox = Sandbox::default();
    sandbox
        .sh("gcc -shared -fPIC plain_library.c -o libcalls.so; racewarden cc loader.c")
        .quiet();
    for (library, code) in [("libother.so", 66), ("libcalls.so", 0)] {
        sandbox.write("lib.supp", &format!("called_from_lib:{library}"));
        sandbox
            .sh("racewarden run --suppressions lib.supp -- ./a.out")
            .exits(code);
    }
}

#[test]
fn bad_suppressions_stop_the_run_and_cannot_pass_the_gate() {
    let sandbox = built();
    sandbox.write("bad.supp", "# fine\nleak:bump\n");
    for (file, cause) in [
        ("bad.supp", "bad.supp:2: `leak` is no type of suppression"),
        ("absent.supp", "absent.supp: No such file"),
    ] {
        let (run, variable) = (
            "racewarden run --json results.json",
            "TSAN_OPTIONS=suppressions",
        );
        sandbox
            .sh(&format!("{variable}={file} ./a.out"))
            .exits(2)
            .says(cause);
        for line in [
            format!("{run} --suppressions {file} -- ./a.out"),
            format!("{variable}={file} {run} -- sh -c './a.out || true'"),
        ] {
            sandbox.sh(&line).exits(2).says(cause);
            sandbox.sh("racewarden gate results.json").exits(2);
        }
    }
}

#[test]
fn a_rule_given_to_the_gate_does_not_hide_another_caller_either() {
    let sandbox = built();
    sandbox
        .sh("racewarden run --json results.json -- ./a.out")
        .exits(66);
    for (rule, left) in [
        ("race:count_visit", "count_error"),
        ("race:^visits$", "count_error"),
        ("race:count_error", "count_visit"),
    ] {
        sandbox.write("one.supp", rule);
        sandbox
            .sh("racewarden gate --suppressions one.supp results.json")
            .exits(66)
            .prints(left);
    }
    sandbox.write("both.supp", "race:count_visit\nrace:^errors$");
    sandbox
        .sh("racewarden gate --suppressions both.supp results.json")
        .ok();
}

#[test]
fn a_rule_may_spell_a_cpp_function_as_either_thread_sanitizer_does() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox.sh("racewarden c++ -g cpp_names.cpp").quiet();
        for (pattern, status) in [
            ("^bump<int>(int&)$", 0),
            ("^void bump<int>(int&)$", 0),
            ("count(std::vector<int, std::allocator<int>> const&", 0),
            ("std::allocator<int> > const&, std::array<int, 2ul>)", 0),
            ("visit()::{lambda()#1}::operator()", 0),
            ("visit()::'lambda'()::operator()", 0),
            ("int bump<int>", 66),
            ("visit()::'lambda0'()", 66),
        ] {
            sandbox.write("one.supp", &format!("race:{pattern}"));
            sandbox
                .sh("TSAN_OPTIONS=suppressions=one.supp ./a.out")
                .exits(status);
        }
    }
}
