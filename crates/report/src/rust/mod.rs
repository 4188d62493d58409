//! What is particular to Rust programs: which test a finding came from, and which frames the
//! compiler and the test harness wrote.

mod doctest;
mod frame;

use crate::dependency::is_in_fetched_crate;
use crate::raw::{RawFinding, RawStack, ThreadNumber};
use crate::{Finding, Frame, Memory};
use frame::{function, starts_with};

/// libtest calls each test through this function.
const TEST_CALLER: &str = "test::__rust_begin_short_backtrace";

/// The `main` that rustc writes for a test program calls this.
const TEST_MAIN: &str = "test::test_main_static";

/// This makes the lock that libtest holds on a test's thread for as long as the test runs.
const TEST_STARTER: &str = "test::run_test";

/// Linux cuts a thread's name to this many bytes.
const THREAD_NAME_BYTES: usize = 15;

/// Functions that rustc writes into the user's crates, without a source line of their own.
const GENERATED_PREFIXES: [&str; 3] = ["__rust_try", "__rustc::", "__rust_alloc"];

/// The last part of a closure's name, in each of the two manglings.
const CLOSURES: [&str; 2] = ["::{{closure}}", "::{closure#0}"];

/// The closure that `#[test]` wraps a test in: its index in `frames`, and the test's path.
fn test_closure(frames: &[Frame]) -> Option<(usize, &str)> {
    let caller = frames.iter().position(|it| starts_with(it, TEST_CALLER))?;
    let mut callees = frames[..caller].iter().enumerate().rev();
    let (index, closure) = callees.find(|(_, it)| !function(it).contains("FnOnce"))?;
    let path = (CLOSURES.iter()).find_map(|suffix| function(closure).strip_suffix(suffix))?;
    Some((index, path))
}

/// Marks further frames as a library's: those that the compiler wrote, and those of a dependency,
/// such as a thread pool, that call the user's code. A dependency that made the access stays in view.
pub(crate) fn mark_library(frames: &mut [Frame]) {
    mark_generated(frames);
    doctest::mark(frames);
    let is_own = |frame: &Frame| !frame.library && !is_in_fetched_crate(frame);
    let innermost_own = frames.iter().position(is_own).unwrap_or(frames.len());
    for frame in &mut frames[innermost_own..] {
        frame.library |= is_in_fetched_crate(frame);
    }
}

fn mark_generated(frames: &mut [Frame]) {
    for frame in frames.iter_mut() {
        frame.library |= GENERATED_PREFIXES.iter().any(|it| starts_with(frame, it));
    }
    let harness = frames.iter().position(|it| starts_with(it, TEST_MAIN));
    // An optimised test is inlined into its closure, but still has a frame of its own.
    let closure = test_closure(frames).map(|(index, _)| index);
    for index in harness.map(|index| index + 1).into_iter().chain(closure) {
        if let Some(frame) = frames.get_mut(index) {
            frame.library = true;
        }
    }
}

/// The name of the test that a stack is in, as libtest prints it: the path without the crate.
fn test_in(frames: &[Frame]) -> Option<String> {
    doctest::name_in(frames).or_else(|| {
        let (_, path) = test_closure(frames)?;
        Some(path.split_once("::")?.1.to_owned())
    })
}

/// Sets [`Finding::tests`]. `frames_of` names one of the stacks in `raw`.
pub(crate) fn name_test(
    finding: &mut Finding,
    raw: &RawFinding,
    mut frames_of: impl FnMut(&RawStack) -> Vec<Frame>,
) {
    let thread = |number| raw.threads.iter().find(|it| it.number == number);
    let mut start_of = |number: ThreadNumber| {
        let started = thread(number)?.started.as_ref()?;
        Some((frames_of(&started.stack), started.thread))
    };
    // A thread's start comes last, since a pool's threads outlive the test that started them.
    let mut direct = finding.stacks.iter().filter(|it| it.role != "thread start");
    let mut test = direct.find_map(|stack| test_in(&stack.frames));
    if test.is_none() {
        test = finding.events().find_map(|event| {
            let mut number = event.thread_number;
            // A creator's number is lower, which bounds the walk.
            while let Some((frames, creator)) = number.and_then(&mut start_of) {
                if let Some(test) = test_in(&frames) {
                    return Some(test);
                }
                number = creator.filter(|&creator| Some(creator) < number);
            }
            None
        });
        // Memory on another test's stack shows that such a pool is working for that test now.
        if let Some(Memory::Stack { thread: owner }) = finding.place.as_ref().map(|it| &it.memory)
            && let Some(name) = thread(*owner).and_then(|it| it.name.as_deref())
            && !test.as_ref().is_some_and(|test| test.starts_with(name))
            && start_of(*owner).is_some_and(|it| it.0.iter().any(|it| starts_with(it, TEST_MAIN)))
        {
            let cut = name.len() >= THREAD_NAME_BYTES;
            test = Some(format!("{name}{}", if cut { "..." } else { "" }));
        }
    }
    // Tests that run at the same time may race with each other.
    let others: Vec<_> = (finding.events().filter_map(|it| test_in(&it.frames))).collect();
    for test in test.iter().chain(&others) {
        finding.add_test(test);
    }
    restore_thread_names(finding);
}

/// Whether these are the frames of libtest's main thread, outside any test.
pub(crate) fn is_harness(frames: &[Frame]) -> bool {
    frames.iter().all(|it| it.library) && frames.iter().any(|it| starts_with(it, TEST_MAIN))
}

/// Whether these frames allocate what libtest keeps for one test.
pub(crate) fn starts_test(frames: &[Frame]) -> bool {
    is_harness(frames) && frames.iter().any(|it| function(it) == TEST_STARTER)
}

/// libtest names a test's thread after the test, and the name arrives cut short.
pub(crate) fn restore_thread_names(finding: &mut Finding) {
    let threads = finding.threads.iter_mut().map(|it| &mut it.name);
    for name in threads.chain(finding.stacks.iter_mut().map(|it| &mut it.thread)) {
        let mut fitting = finding
            .tests
            .iter()
            .filter(|it| it.starts_with(name.as_str()));
        if let (THREAD_NAME_BYTES, Some(test), None) = (name.len(), fitting.next(), fitting.next())
        {
            name.clone_from(test);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dependency::in_registry;

    fn frames(functions: &[&str]) -> Vec<Frame> {
        let frame = |function: &&str| Frame {
            function: Some((*function).to_owned()),
            ..Frame::default()
        };
        functions.iter().map(frame).collect()
    }

    #[test]
    fn a_test_is_named_by_its_closure_in_either_mangling() {
        for (closure, call) in [
            (
                "app::tests::sums::{{closure}}",
                "core::ops::function::FnOnce::call_once",
            ),
            (
                "app::tests::sums::{closure#0}",
                "<app::tests::sums::{closure#0} as core::ops::function::FnOnce<()>>::call_once",
            ),
        ] {
            let caller = "test::__rust_begin_short_backtrace::<()>";
            let mut stack = frames(&["app::tests::sums", closure, call, caller, "__rust_try"]);
            assert_eq!(test_in(&stack).as_deref(), Some("tests::sums"));
            mark_generated(&mut stack);
            let generated: Vec<_> = stack.iter().map(|frame| frame.library).collect();
            assert_eq!(generated, [false, true, false, false, true]);
        }
    }

    #[test]
    fn a_dependency_is_folded_only_where_it_calls_the_user() {
        let theirs = "/home/.cargo/registry/src/host-0123456789abcdef/pool-1.0.0/src/lib.rs";
        assert_eq!(in_registry(theirs), Some("pool-1.0.0/src/lib.rs"));
        let files = [theirs, "/app/registry/src/a-b/c.rs", theirs];
        let mut stack = files.map(|file| Frame {
            file: Some(file.into()),
            ..Frame::default()
        });
        mark_library(&mut stack);
        assert_eq!(stack.map(|frame| frame.library), [false, false, true]);
    }

    #[test]
    fn a_thread_outside_the_harness_is_in_no_test() {
        let caller = "std::sys::backtrace::__rust_begin_short_backtrace";
        assert_eq!(test_in(&frames(&["app::main::{{closure}}", caller])), None);
    }
}
