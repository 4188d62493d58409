//! Critical sections and locks. The names that end in `_` are Fortran's.

use std::ffi::c_int;

use racewarden_engine::LockMode::Exclusive;
use racewarden_services::explore;

use super::{SONAMES, Wrapped};

/// The lock of the critical sections that have no name.
const CRITICAL: usize = 0;
/// The lock for atomic operations that the processor lacks, and for merging reductions.
const ATOMIC: usize = 1;

impl Wrapped {
    fn sets(self, lock: usize, take: impl FnOnce()) {
        explore::read_point();
        self.blocks(self.wait_for_lock(lock, Exclusive), false, take);
        self.locked(lock, Exclusive, true);
    }

    fn tests(self, lock: usize, take: impl FnOnce() -> c_int) -> c_int {
        self.tries(lock, Exclusive, take, |depth| depth != 0)
    }

    fn unsets(self, lock: usize, give_up: impl FnOnce()) {
        self.unlocking(lock, Exclusive);
        give_up();
    }
}

library! { LOCKS, sonames: SONAMES, own_calls: Unchecked; call, real;
    fn GOMP_critical_start() { call.sets(call.key(CRITICAL), real) }
    fn GOMP_critical_end() { call.unsets(call.key(CRITICAL), real) }
    fn GOMP_critical_name_start(lock: usize) { call.sets(lock, || real(lock)) }
    fn GOMP_critical_name_end(lock: usize) { call.unsets(lock, || real(lock)) }
    fn GOMP_atomic_start() { call.sets(call.key(ATOMIC), real) }
    fn GOMP_atomic_end() { call.unsets(call.key(ATOMIC), real) }

    fn omp_set_lock["omp_set_lock", "omp_set_lock_"](lock: usize) { call.sets(lock, || real(lock)) }
    fn omp_test_lock["omp_test_lock", "omp_test_lock_"](lock: usize) -> c_int { call.tests(lock, || real(lock)) }
    fn omp_unset_lock["omp_unset_lock", "omp_unset_lock_"](lock: usize) { call.unsets(lock, || real(lock)) }

    fn omp_set_nest_lock["omp_set_nest_lock", "omp_set_nest_lock_"](lock: usize) { call.sets(lock, || real(lock)) }
    fn omp_test_nest_lock["omp_test_nest_lock", "omp_test_nest_lock_"](lock: usize) -> c_int { call.tests(lock, || real(lock)) }
    fn omp_unset_nest_lock["omp_unset_nest_lock", "omp_unset_nest_lock_"](lock: usize) { call.unsets(lock, || real(lock)) }

    fn omp_init_lock["omp_init_lock", "omp_init_lock_", "omp_init_nest_lock", "omp_init_nest_lock_"](lock: usize) {
        call.creates(lock);
        real(lock);
    }

    fn omp_destroy_lock["omp_destroy_lock", "omp_destroy_lock_", "omp_destroy_nest_lock", "omp_destroy_nest_lock_"](lock: usize) {
        call.destroys(lock);
        real(lock);
    }
}
