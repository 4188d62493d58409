//! Unwinding from any instruction of the runtime, as an asynchronous cancellation or a profiler does.

use racewarden_tests::{Outcome, Sandbox, compilers};

/// Runs `unwinding.c`, which single-steps through the runtime and must draw no finding or warning.
fn check(mode: &str, then: impl Fn(Outcome) -> Outcome) {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        let cc = compiler.cc;
        let build = format!("{cc} -O1 -c stepper.c; racewarden cc -g unwinding.c stepper.o");
        sandbox.sh(&build).ok();
        then(sandbox.sh(&format!("./a.out {mode}")).quiet());
    }
}

#[test]
fn a_backtrace_is_right_from_every_instruction() {
    check("backtrace", |outcome| outcome.prints("signal: "));
}

#[test]
fn a_thread_can_be_cancelled_at_every_instruction() {
    check("cancel", |outcome| outcome.prints("cancelled at "));
}
