//! The locks that are in the library: `queuing_rw_mutex` and the speculative ones. Each is taken through a
//! `scoped_lock`, which starts with the lock's address.

use racewarden_detect::objects::annotation_key;
use racewarden_engine::LockMode::{self, Exclusive, Shared};
use racewarden_services::wait::Wait;

use super::SONAMES;
use crate::libraries::call::Wrapped;

fn mode(writes: bool) -> LockMode {
    if writes { Exclusive } else { Shared }
}

impl Wrapped {
    /// `take` spins until it has the lock.
    fn spins_for(self, lock: usize, mode: LockMode, take: impl FnOnce()) {
        let wait = Wait::Spin(annotation_key(lock));
        self.outermost(take, |take| {
            self.locks(lock, mode, || self.blocks(wait, false, take));
        });
    }

    fn attempts(self, lock: usize, mode: LockMode, take: impl FnOnce() -> bool) -> bool {
        self.outermost(take, |take| self.tries(lock, mode, take, |won| won))
    }

    /// `change` leaves the holder of the lock with it in `mode`, or without it. An upgrade may let other
    /// writers in meanwhile.
    ///
    /// # Safety
    ///
    /// `holder` is a `scoped_lock`.
    unsafe fn changes<R>(
        self,
        holder: usize,
        mode: Option<LockMode>,
        change: impl FnOnce() -> R,
    ) -> R {
        // SAFETY: the caller's promise.
        let lock = unsafe { *(holder as *const usize) };
        self.outermost(change, |change| {
            let result = self.unlocks(lock, self.held_mode(lock).unwrap_or(Exclusive), change);
            mode.inspect(|&mode| self.locked(lock, mode, false));
            result
        })
    }
}

library! { TBB_LOCKS, sonames: SONAMES, own_calls: Unchecked; call, real;
    fn tbb::queuing_rw_mutex::acquire["_ZN3tbb6detail2r17acquireERNS0_2d116queuing_rw_mutexE*"](lock: usize, holder: usize, writes: bool) {
        call.spins_for(lock, mode(writes), || real(lock, holder, writes))
    }

    fn tbb::queuing_rw_mutex::try_acquire["_ZN3tbb6detail2r111try_acquireERNS0_2d116queuing_rw_mutexE*"](lock: usize, holder: usize, writes: bool) -> bool {
        call.attempts(lock, mode(writes), || real(lock, holder, writes))
    }

    /// Only the library itself passes `true` for `only_speculates`.
    fn tbb::speculative_mutex::acquire[
        "_ZN3tbb6detail2r17acquireERNS0_2d19rtm_mutexE*", "_ZN3tbb6detail2r114acquire_writerE*",
    ](lock: usize, holder: usize, only_speculates: bool) {
        call.spins_for(lock, Exclusive, || real(lock, holder, only_speculates))
    }

    fn tbb::speculative_mutex::acquire["_ZN3tbb6detail2r114acquire_readerE*"](lock: usize, holder: usize, only_speculates: bool) {
        call.spins_for(lock, Shared, || real(lock, holder, only_speculates))
    }

    fn tbb::speculative_mutex::try_acquire[
        "_ZN3tbb6detail2r111try_acquireERNS0_2d19rtm_mutexE*", "_ZN3tbb6detail2r118try_acquire_writerE*",
    ](lock: usize, holder: usize) -> bool {
        call.attempts(lock, Exclusive, || real(lock, holder))
    }

    fn tbb::speculative_mutex::try_acquire["_ZN3tbb6detail2r118try_acquire_readerE*"](lock: usize, holder: usize) -> bool {
        call.attempts(lock, Shared, || real(lock, holder))
    }

    fn tbb::scoped_lock::release["_ZN3tbb6detail2r17releaseE*scoped_lockE"](holder: usize) {
        call.changes(holder, None, || real(holder))
    }

    fn tbb::scoped_lock::upgrade_to_writer["_ZN3tbb6detail2r117upgrade_to_writerE*", "_ZN3tbb6detail2r17upgradeE*"](holder: usize) -> bool {
        call.changes(holder, Some(Exclusive), || real(holder))
    }

    fn tbb::scoped_lock::downgrade_to_reader["_ZN3tbb6detail2r119downgrade_to_readerE*", "_ZN3tbb6detail2r19downgradeE*"](holder: usize) -> bool {
        call.changes(holder, Some(Shared), || real(holder))
    }
}
