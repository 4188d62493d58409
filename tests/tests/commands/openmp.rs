//! OpenMP programs, with LLVM's library and with gcc's.

use racewarden_tests::{Compiler, Sandbox, has_package};

use crate::twins::Twins;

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
    for noise in ["false alarms", "<- 0x0", "at 0x0"] {
        assert!(!racy.stderr.contains(noise), "{racy}");
    }
    sandbox
        .sh("OMP_TOOL=disabled ./a.out")
        .exits(66)
        .says("warning: OpenMP's constructs order nothing");
}

#[test]
fn with_gcc_the_constructs_order_threads_on_either_library() {
    let sandbox = built(Compiler::GCC);
    sandbox.sh("./a.out").quiet();
    let racy = sandbox.assert_one_race("./a.out race", "openmp.c");
    for doubt in ["false alarms", "not instrumented"] {
        assert!(!racy.stderr.contains(doubt), "{racy}");
    }

    if has_package("libomp-22-dev", "/usr/lib/llvm-22/lib/libarcher.so") {
        sandbox.sh("LD_PRELOAD=libomp.so.5 ./a.out").quiet();
        sandbox.assert_one_race("env LD_PRELOAD=libomp.so.5 ./a.out race", "openmp.c");
    }
}

#[test]
fn libgomp_orders_teams_and_has_locks() {
    let twins = Twins::check(Compiler::GCC, "cc -O0", "openmp/teams.c", "-fopenmp");
    twins.faulty("locks").says("holding `right`");
}

#[test]
fn libgomp_orders_tasks() {
    Twins::check(Compiler::GCC, "c++ -O2", "openmp/tasks.cpp", "-fopenmp");
}
