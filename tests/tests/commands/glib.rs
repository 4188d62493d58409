//! Programs that use the distribution's GLib.

use racewarden_tests::{Compiler, library_flags};

use crate::twins::Twins;

fn check(compiler: Compiler, command: &str, source: &str) -> Option<Twins> {
    let flags = library_flags("gio-2.0")?.join(" ");
    Some(Twins::check(compiler, command, source, &flags))
}

#[test]
fn its_locks_are_locks_and_its_atomics_order() {
    if let Some(twins) = check(Compiler::GCC, "cc -O1", "glib/locks.c") {
        twins.faulty("mutex").says("holding `mutexes[0]`");
        // The POSIX lock inside it is not a second one.
        let report = twins.faulty("rec_mutex").says("holding `recursive[0]`");
        assert!(!report.stderr.contains("allocated at"), "{report}");
    }
}

#[test]
fn queues_pools_and_main_contexts_hand_data_over() {
    check(Compiler::GCC, "cc -O2", "glib/tasks.c");
}

#[test]
fn reference_counts_and_slices_are_understood_and_containers_are_checked() {
    check(Compiler::GCC, "cc -O0", "glib/memory.c");
}
