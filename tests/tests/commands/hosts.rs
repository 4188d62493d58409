//! Instrumented libraries in plain programs, and plain programs under the preloaded runtime.

use racewarden_tests::{
    Compiler, Outcome, Sandbox, compilers, has_package, is_usable, is_usable_python_module,
    repository,
};

const GUEST: &str = "racewarden cc -g -O1 -shared -fPIC guest.c -o libguest.so";
const HOST: &str = "gcc -w -g -fno-builtin -pthread host.c -ldl -o host";
const ADVICE: &str = "start the program with 'racewarden run -- COMMAND'";

fn sandbox(compiler: Compiler, build: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new(compiler);
    sandbox.copy_files_of(&repository().join("tests/hosts"));
    sandbox.sh(&build.join("\n")).ok();
    sandbox
}

fn run(sandbox: &Sandbox, command: &str) -> Outcome {
    sandbox.sh(&format!("racewarden run --json results.json -- {command}"))
}

#[track_caller]
fn assert_clean(sandbox: &Sandbox, command: &str) {
    let outcome = run(sandbox, command).ok().says("no findings");
    assert!(!outcome.stderr.contains("warning"), "{outcome}");
}

#[test]
fn what_a_host_began_before_it_loaded_the_library_orders_threads() {
    let sandbox = sandbox(Compiler::GCC, &[GUEST, HOST]);
    let scenarios = "mutex checking-mutex trylock rwlock condition semaphore barrier pipe socket \
        poll join old-free free memset jump fork";
    for scenario in scenarios.split(' ') {
        assert_clean(&sandbox, &format!("./host {scenario}"));
        sandbox.assert_one_race(&format!("./host {scenario} racy"), "guest.c");
    }
    for scenario in ["reuse", "own", "signal", "unknown-waker"] {
        assert_clean(&sandbox, &format!("./host {scenario}"));
    }
    for (scenario, kind) in [
        ("use-after-free", "use-after-free"),
        ("lock-order", "lock-order-inversion"),
        ("deadlock", "deadlock"),
    ] {
        let outcome = run(&sandbox, &format!("./host {scenario}")).exits(66);
        assert_eq!(sandbox.results().kinds(), [kind], "{outcome}");
    }
    run(&sandbox, "./host deep").ok().says("RTLD_DEEPBIND");
}

#[test]
fn a_library_needs_a_runtime_and_a_run_needs_a_library() {
    let sandbox = sandbox(Compiler::GCC, &[GUEST, HOST]);
    run(&sandbox, "./host nothing")
        .exits(2)
        .says("or a library that it loads");
    sandbox.sh("./host mutex").exits(1).says(ADVICE);
    let without = sandbox.sh("racewarden run --no-preload -- ./host mutex");
    without.exits(2).says(ADVICE);

    let by_hand = "LD_PRELOAD=$(racewarden flags preload) ./host mutex";
    sandbox.sh(by_hand).quiet();
    let racy = sandbox.sh(&format!("{by_hand} racy"));
    racy.exits(66).says("guest.c:");
}

#[test]
fn a_plain_program_links_against_an_instrumented_library() {
    for compiler in compilers() {
        let linked = format!("{HOST} -Wl,--no-as-needed ./libguest.so");
        let sandbox = sandbox(
            compiler,
            &[GUEST, "strip --strip-debug -o l.so libguest.so"],
        );
        sandbox.sh(&format!("{linked} -fuse-ld=gold")).quiet();
        sandbox.sh(&linked).quiet();
        assert_clean(&sandbox, "./host mutex");
        sandbox.assert_one_race("./host mutex racy", "guest.c");
        let stripped = sandbox.sh("mv l.so libguest.so; ./host nothing");
        stripped.exits(127).says(ADVICE);
    }
}

#[test]
fn an_instrumented_program_keeps_its_own_runtime() {
    let checked = "racewarden cc -w -g -pthread runner.c -o runner";
    let library = "racewarden cc -g -shared -fPIC -Dmain=run race.c -o librace.so";
    let sandbox = sandbox(Compiler::GCC, &[checked, library]);
    sandbox.assert_one_race("./runner ./librace.so", "race.c");
    assert_eq!(sandbox.results().0["stats"]["processes"], 1);
    sandbox.sh("./runner ./librace.so").exits(66);
}

#[test]
fn cxx_and_rust_libraries_work_in_a_c_host() {
    let build = [
        "gcc runner.c -ldl -o runner",
        "racewarden c++ -g -shared -fPIC guest.cpp -o cxx.so",
        "racewarden rustc --edition 2021 --crate-type cdylib guest.rs",
    ];
    let sandbox = sandbox(Compiler::GCC, &build);
    for (library, source) in [("./cxx.so", "guest.cpp"), ("./libguest.so", "guest.rs")] {
        assert_clean(&sandbox, &format!("./runner {library} ordered"));
        sandbox.assert_one_race(&format!("./runner {library}"), source);
        let alone = sandbox.sh(&format!("./runner {library}"));
        alone.exits(1).says(ADVICE);
    }
}

#[test]
fn a_c_extension_is_checked_under_pytest() {
    let Some(python) = is_usable_python_module("pytest") else {
        return;
    };
    let ask = format!("{python} -c 'import sysconfig; print(sysconfig.get_path(\"include\"))'");
    let sandbox = sandbox(Compiler::GCC, &[]);
    let headers = sandbox.sh(&ask).ok().stdout.trim().to_owned();
    if !has_package("python3-dev", &format!("{headers}/Python.h")) {
        return;
    }
    let build = format!("racewarden cc -g -O2 -shared -fPIC -I{headers} tally.c -o tally.so");
    sandbox.sh(&build).quiet();
    let pytest = format!("{python} -m pytest -q");
    assert_clean(&sandbox, &format!("env LOCKED=1 {pytest}"));
    for test in ["released", "forked", "spawned"] {
        let outcome = sandbox.assert_one_race(&format!("{pytest} -k {test}"), "tally.c");
        outcome.prints("1 passed");
    }
    let alone = sandbox.sh(&format!("{python} -c 'import tally'"));
    alone.exits(1).says("ImportError").says(ADVICE);
}

#[test]
fn plain_programs_behave_as_they_do_outside_a_run() {
    let mut build = vec![
        "gcc -w -pthread plain.c -ldl -o dynamic",
        "gcc -w -pthread -static -DONE_VERSION plain.c -o static",
        "gcc -w -pthread -fsanitize=address -DONE_VERSION plain.c -o address",
        "gcc -w -pthread -fsanitize=leak -DONE_VERSION plain.c -o leak",
        "gcc -w -pthread -fsanitize=undefined plain.c -o undefined",
    ];
    let mut programs = vec!["dynamic", "static", "address", "leak", "undefined"];
    if is_usable("musl-gcc") {
        build.push("musl-gcc -w -DONE_VERSION plain.c -o musl");
        programs.push("musl");
    }
    let sandbox = sandbox(Compiler::GCC, &build);
    for program in programs {
        // The leak checker cannot run where tracing processes is forbidden.
        let command = format!("env LSAN_OPTIONS=detect_leaks=0 ./{program} 'two words' ''");
        let expected = sandbox.sh(&command).ok();
        let outcome = run(
            &sandbox,
            &format!("sh -c \"{command} 2>&1; echo status \\$?\""),
        )
        .exits(2);
        assert_eq!(outcome.stdout, expected.stdout + "status 0\n", "{program}");
    }
}
