//! Abseil, Qt and oneTBB, as the distribution builds them. The programs are in
//! `fixtures/libraries/cxx`, where `scenarios.h` says how they are run.

use racewarden_tests::{Compiler, Run, Sandbox, is_usable, library_flags, repository};

/// Each scenario must be clean, and its twin must get the finding that the program names and no other kind.
fn check_scenarios(compiler: Compiler, source: &str, level: &str, needs: &str) {
    let Some(flags) = library_flags(needs).filter(|_| is_usable(compiler.cxx)) else {
        return;
    };
    let sandbox = Sandbox::empty(compiler);
    let source = repository().join("fixtures/libraries/cxx").join(source);
    let mut build = sandbox.shell("racewarden c++ -std=c++17 -g -w -fPIC -pthread \"$@\"");
    build.args(["sh", level]).arg(source).args(flags);
    build.run().quiet();
    let scenarios = sandbox.sh("./a.out").ok().stdout;
    assert!(scenarios.lines().count() > 10);
    for line in scenarios.lines() {
        println!("{line}");
        let (name, rest) = line.split_once(' ').unwrap();
        let (kind, words) = rest.split_once(' ').unwrap();
        let run = match kind {
            "lockset-violation" => "racewarden run --json results.json --lockset -- ./a.out",
            _ => "racewarden run --json results.json -- ./a.out",
        };
        sandbox.sh(&format!("{run} {name}")).ok();
        let twin = sandbox.sh(&format!("{run} {name} faulty"));
        let outcome = twin.exits(66).says(words);
        let results = sandbox.results();
        assert!(results.kinds().iter().all(|&it| it == kind), "{outcome}");
    }
}

#[test]
fn abseil_orders_what_it_promises() {
    let needs = "absl_synchronization absl_status";
    check_scenarios(Compiler::GCC, "abseil.cpp", "-O0", needs);
}

#[test]
fn onetbb_orders_what_it_promises() {
    check_scenarios(Compiler::GCC, "tbb.cpp", "-O0", "tbb -ltbbmalloc");
}

#[test]
fn qt_5_orders_what_it_promises() {
    check_scenarios(Compiler::GCC, "qt.cpp", "-O0", "Qt5Concurrent");
}

#[test]
fn qt_6_orders_what_it_promises() {
    check_scenarios(Compiler::clang(), "qt.cpp", "-O0", "Qt6Concurrent");
}
