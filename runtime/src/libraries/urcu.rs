//! liburcu, in each of its flavours.
//!
//! A read-side section either ends before a grace period does, or begins after that has begun. So the
//! end of a section releases to the end of later grace periods, and the start of a grace period to
//! later sections. Sections never order each other.

use super::call::Wrapped;

/// The ends of read-side sections.
const READERS: usize = 0;
/// The starts of grace periods.
const UPDATERS: usize = 1;
/// The ends of callbacks.
const CALLBACKS: usize = 2;

impl Wrapped {
    /// Publishing a pointer releases to what it points at, as only that is ordered for its readers.
    fn publishes(self, pointer: usize) {
        if pointer != 0 {
            self.releases(pointer);
        }
    }

    fn follows(self, pointer: usize) -> usize {
        self.acquires(pointer);
        pointer
    }
}

callbacks! { call, real;
    fn after_grace_period(head: usize) {
        call.acquires(head);
        call.acquires(call.key(READERS));
        real(head);
        call.releases(call.key(CALLBACKS));
    }
}

library! { URCU, sonames: ["liburcu.", "liburcu-"], own_calls: Unchecked; call, real;
    fn rcu_read_lock["urcu_*_read_lock"]() {
        real();
        call.acquires(call.key(UPDATERS));
    }

    fn rcu_read_unlock["urcu_*_read_unlock"]() {
        call.releases(call.key(READERS));
        real();
    }

    fn synchronize_rcu["urcu_*_synchronize_rcu"]() {
        call.releases(call.key(UPDATERS));
        call.in_frame(real);
        call.acquires(call.key(READERS));
    }

    fn call_rcu["urcu_*_call_rcu"](head: usize, function: usize) {
        call.releases(head);
        real(head, call.wrap(after_grace_period, function));
    }

    fn rcu_barrier["urcu_*_barrier"]() {
        call.in_frame(real);
        call.acquires(call.key(CALLBACKS));
    }

    fn rcu_dereference["rcu_dereference_sym", "urcu_bp_dereference_sym"](pointer: usize) -> usize {
        call.follows(real(pointer))
    }

    fn rcu_set_pointer["rcu_set_pointer_sym", "urcu_bp_set_pointer_sym"](place: usize, new: usize) -> usize {
        call.publishes(new);
        real(place, new)
    }

    fn rcu_xchg_pointer["rcu_xchg_pointer_sym", "urcu_bp_xchg_pointer_sym"](place: usize, new: usize) -> usize {
        call.publishes(new);
        call.follows(real(place, new))
    }
}
