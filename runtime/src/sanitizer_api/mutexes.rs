//! The annotations around each operation of a lock that the program implements itself.
//!
//! Between `pre` and `post` the lock's own code runs, whose accesses and atomics are ignored.

use std::ffi::{c_int, c_uint};

use racewarden_detect::ignore::{self, Ignored};
use racewarden_detect::{annotated, locks};
use racewarden_engine::{LockMode, Storage};
use racewarden_services::state::Thread;
use racewarden_store::stacks::Site;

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

fn enter_lock_code(thread: &mut Thread, site: Site) {
    ignore::begin(thread, site, Ignored::Accesses);
    ignore::begin(thread, site, Ignored::Synchronisation);
}

fn leave_lock_code(thread: &mut Thread) {
    ignore::end(thread, Ignored::Accesses);
    ignore::end(thread, Ignored::Synchronisation);
    thread.awaited_lock = None;
}

intercept! { call, real;
    fn __tsan_mutex_create(lock: usize, flags: Flags) {
        call.annotates(|thread, site| annotated::create(thread, site, lock, flags.storage()));
    }

    fn __tsan_mutex_destroy(lock: usize, flags: Flags) {
        call.annotates(|thread, site| annotated::destroy(thread, site, lock, flags.storage()));
    }

    fn __tsan_mutex_pre_lock(lock: usize, flags: Flags) {
        call.annotates(|thread, site| {
            annotated::declare_storage(thread, lock, flags.storage());
            thread.awaited_lock = (!flags.has(Flags::TRY_LOCK)).then_some((lock, flags.mode()));
            enter_lock_code(thread, site);
        });
    }

    fn __tsan_mutex_post_lock(lock: usize, flags: Flags, levels: c_int) {
        call.annotates(|thread, site| {
            leave_lock_code(thread);
            if flags.has(Flags::TRY_LOCK_FAILED) {
                return;
            }
            annotated::declare_storage(thread, lock, flags.storage());
            let levels = if flags.has(Flags::RECURSIVE_LOCK) { levels.max(1) } else { 1 };
            for _ in 0..levels {
                annotated::locked(thread, site, lock, flags.mode(), !flags.has(Flags::TRY_LOCK));
            }
        });
    }

    /// Gives the number of levels that were unlocked.
    fn __tsan_mutex_pre_unlock(lock: usize, flags: Flags) -> c_int {
        let levels = call.annotates(|thread, site| {
            let levels = if flags.has(Flags::RECURSIVE_UNLOCK) { annotated::levels(thread, lock).max(1) } else { 1 };
            for _ in 0..levels {
                annotated::unlocking(thread, site, lock, flags.mode());
            }
            enter_lock_code(thread, site);
            levels as c_int
        });
        levels.filter(|_| flags.mode() == LockMode::Exclusive).unwrap_or(0)
    }

    fn __tsan_mutex_post_unlock() {
        call.annotates(|thread, _| leave_lock_code(thread));
    }

    fn __tsan_mutex_pre_signal() {
        call.annotates(|thread, site| {
            locks::notifies(thread);
            enter_lock_code(thread, site);
        });
    }

    fn __tsan_mutex_post_signal() {
        call.annotates(|thread, _| leave_lock_code(thread));
    }

    fn __tsan_mutex_pre_divert() {
        call.annotates(|thread, _| leave_lock_code(thread));
    }

    fn __tsan_mutex_post_divert() {
        call.annotates(enter_lock_code);
    }

    fn __tsan_check_no_mutexes_held() {
        call.annotates(|thread, site| annotated::should_hold_nothing(thread, site));
    }
}
