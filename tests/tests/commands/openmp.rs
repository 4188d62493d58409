//! OpenMP programs, with LLVM's library and with gcc's.

use racewarden_tests::{Compiler, Sandbox, has_package};

fn built(compiler: Compiler) -> Sandbox {
    let sandbox = Sandbox::new(compiler);
    sandbox.sh("racewarden cc -g -O1 -fopenmp openmp.c").quiet();
    sandbox
}

#[test]
fn with_clang_the_constructs_order_threads_and_nothing_needs_setting_up() {
    if !has_package("libomp-22-dev", "/usr/lib/llvm-22/lib/libarcher.so") {
        return;
    }
    let sandbox = built(Compiler::clang());
    sandbox.sh("./a.out").quiet();
    let racy = sandbox.assert_one_race("./a.out race", "openmp.c");
    assert!(!racy.stderr.contains("false alarms"), "{racy}");
    sandbox
        .sh("OMP_TOOL=disabled ./a.out")
        .exits(66)
        .says("warning: OpenMP's constructs order nothing");
}

#[test]
fn with_gcc_the_false_alarms_are_explained_and_the_remedy_works() {
    let sandbox = built(Compiler::GCC);
    let outcome = sandbox.sh("racewarden run -- ./a.out").exits(66);
    let reason = "gcc's libgomp is not instrumented";
    let count = |start: &str| outcome.stderr.matches(start).count();
    assert_eq!(count(&format!("warning: {reason}")), 1, "{outcome}");
    assert_eq!(
        count(&format!("note: {reason}")),
        count("error["),
        "{outcome}"
    );

    if has_package("libomp-22-dev", "/usr/lib/llvm-22/lib/libarcher.so") {
        sandbox.sh("LD_PRELOAD=libomp.so.5 ./a.out").quiet();
        sandbox.assert_one_race("env LD_PRELOAD=libomp.so.5 ./a.out race", "openmp.c");
    }
}
