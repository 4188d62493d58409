//! The annotations around each operation of a lock that the program implements itself.
//!
//! Between `pre` and `post` the lock's own code runs, whose accesses and atomics are ignored.

use std::ffi::{c_int, c_uint};

use racewarden_engine::LockMode;

use super::regions::Ignored;
use crate::locks::Storage;
use crate::stacks::Site;
use crate::thread::Thread;

#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Flags(c_uint);

impl Flags {
    const LINKER_INIT: c_uint = 1 << 0;
    const READ_LOCK: c_uint = 1 << 3;
    const TRY_LOCK: c_uint = 1 << 4;
    const TRY_LOCK_FAILED: c_uint = 1 << 5;
    const RECURSIVE_LOCK: c_uint = 1 << 6;
    const RECURSIVE_UNLOCK: c_uint = 1 << 7;
    const NOT_STATIC: c_uint = 1 << 8;

    fn has(self, flag: c_uint) -> bool {
        self.0 & flag != 0
    }

    fn mode(self) -> LockMode {
        match self.has(Self::READ_LOCK) {
            true => LockMode::Shared,
            false => LockMode::Exclusive,
        }
    }

    fn storage(self) -> Storage {
        match (self.has(Self::LINKER_INIT), self.has(Self::NOT_STATIC)) {
            (true, _) => Storage::Static,
            (_, true) => Storage::Dynamic,
            _ => Storage::Unknown,
        }
    }
}

impl Thread {
    fn enter_lock_code(&mut self, site: Site) {
        self.begin_ignoring(site, Ignored::Accesses);
        self.begin_ignoring(site, Ignored::Synchronisation);
    }

    fn leave_lock_code(&mut self) {
        self.end_ignoring(Ignored::Accesses);
        self.end_ignoring(Ignored::Synchronisation);
        self.awaits_annotated(None);
    }
}

intercept! { call, real;
    fn __tsan_mutex_create(lock: usize, flags: Flags) {
        call.annotates(|thread, site| thread.creates_annotated(site, lock, flags.storage()));
    }

    fn __tsan_mutex_destroy(lock: usize, flags: Flags) {
        call.annotates(|thread, site| thread.destroys_annotated(site, lock, flags.storage()));
    }

    fn __tsan_mutex_pre_lock(lock: usize, flags: Flags) {
        call.annotates(|thread, site| {
            thread.declares_storage(lock, flags.storage());
            thread.awaits_annotated((!flags.has(Flags::TRY_LOCK)).then_some((lock, flags.mode())));
            thread.enter_lock_code(site);
        });
    }

    fn __tsan_mutex_post_lock(lock: usize, flags: Flags, levels: c_int) {
        call.annotates(|thread, site| {
            thread.leave_lock_code();
            if flags.has(Flags::TRY_LOCK_FAILED) {
                return;
            }
            thread.declares_storage(lock, flags.storage());
            let levels = if flags.has(Flags::RECURSIVE_LOCK) { levels.max(1) } else { 1 };
            for _ in 0..levels {
                thread.locked_annotated(site, lock, flags.mode(), !flags.has(Flags::TRY_LOCK));
            }
        });
    }

    /// Gives the number of levels that were unlocked.
    fn __tsan_mutex_pre_unlock(lock: usize, flags: Flags) -> c_int {
        let levels = call.annotates(|thread, site| {
            let levels = if flags.has(Flags::RECURSIVE_UNLOCK) { thread.annotated_levels(lock).max(1) } else { 1 };
            for _ in 0..levels {
                thread.unlocking_annotated(site, lock, flags.mode());
            }
            thread.enter_lock_code(site);
            levels as c_int
        });
        levels.filter(|_| flags.mode() == LockMode::Exclusive).unwrap_or(0)
    }

    fn __tsan_mutex_post_unlock() {
        call.annotates(|thread, _| thread.leave_lock_code());
    }

    fn __tsan_mutex_pre_signal() {
        call.annotates(|thread, site| {
            thread.notifies();
            thread.enter_lock_code(site);
        });
    }

    fn __tsan_mutex_post_signal() {
        call.annotates(|thread, _| thread.leave_lock_code());
    }

    fn __tsan_mutex_pre_divert() {
        call.annotates(|thread, _| thread.leave_lock_code());
    }

    fn __tsan_mutex_post_divert() {
        call.annotates(|thread, site| thread.enter_lock_code(site));
    }

    fn __tsan_check_no_mutexes_held() {
        call.annotates(|thread, site| thread.should_hold_nothing(site));
    }
}
