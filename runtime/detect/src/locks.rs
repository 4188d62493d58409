//! Taking and giving up locks. The C library's, Rust's and annotated ones all come through here.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_engine::lock_order::Precedence;
use racewarden_engine::{Acquired, LockId, LockKind, LockMode, LockRequest, Misuse};
use racewarden_recording::{Flags, Op};
use racewarden_store::shadow::{Granule, mask_of};
use racewarden_store::stacks::{Site, StackId};

use crate::epoch::after_release;
use crate::objects::{self, queue_misuse};
use crate::problem::{Held, LockSite};
use crate::thread::Thread;
use crate::{aliases, lock_order, record, sync};

#[cold]
fn next_id(ids: &mut Range<u64>) -> LockId {
    const BATCH: u64 = 1 << 10;
    static UNUSED: AtomicU64 = AtomicU64::new(1);
    LockId(ids.next().unwrap_or_else(|| {
        let first = UNUSED.fetch_add(BATCH, Ordering::Relaxed);
        *ids = first + 1..first + BATCH;
        first
    }))
}

/// The thread has taken a lock that orders its holders.
#[inline(never)]
pub fn locked(thread: &mut Thread, site: Site, address: usize, request: LockRequest) {
    // A lock does not order its own initialisation. Otherwise the use is better noted after the
    // acquire, where it takes the place of the last holder's.
    if !Granule::at(address).is_written_before(
        mask_of(address, address + sync::OBJECT_BYTES),
        thread.state.clock(),
    ) {
        sync::uses(thread, site, address);
    }
    let stack = thread.stack_id(site);
    let acquired = acquire(thread, LockSite { address, stack }, request);
    sync::uses(thread, site, address);
    hold(thread, acquired);
}

/// The thread has taken one of Rust's locks, whose own atomic operations do the ordering. Tells whether
/// that was the lock's first use.
#[inline(always)]
pub fn locked_in_rust(thread: &mut Thread, site: LockSite, request: LockRequest) -> bool {
    // Such a lock is never recursive, so its last unlock went unseen.
    let held = thread.state.held();
    if request.mode == LockMode::Exclusive
        && held
            .last()
            .is_some_and(|it| it.site.address == site.address)
    {
        give_up(thread, held.len() - 1);
    }
    let acquired = acquire(thread, site, request);
    hold(thread, acquired);
    acquired.is_first
}

#[inline(always)]
fn acquire(thread: &mut Thread, site: LockSite, request: LockRequest) -> Acquired<StackId> {
    drop_revoked(thread);
    let (mut object, address) = objects::lock_with_key(&mut thread.caches, site.address);
    let site = LockSite { address, ..site };
    let acquired = thread.state.lock(&mut object, site, request, || {
        next_id(&mut thread.caches.lock_ids)
    });
    if acquired.revokes {
        objects::count_revocation();
    }
    record::lock(thread, &acquired);
    acquired
}

#[inline(always)]
fn hold(thread: &mut Thread, acquired: Acquired<StackId>) {
    if let Some(cycles) = thread.state.hold(acquired, lock_order::add) {
        lock_order::queue(thread, cycles);
    }
    thread.fast().history.lock_taken((&acquired.held).into());
}

/// The index of the thread's hold of the lock at `key`, if it really has one.
#[inline(always)]
pub fn index_of(thread: &mut Thread, key: usize) -> Option<usize> {
    drop_revoked(thread);
    (thread.state.index_of(key)).or_else(|| thread.state.index_of(aliases::home(key)?))
}

/// The thread is about to give up a lock that orders its holders. If it does not hold it, that fails
/// when `checks_owner`, and is a misuse otherwise.
#[inline(never)]
pub fn unlocking(
    thread: &mut Thread,
    site: Site,
    address: usize,
    checks_owner: impl FnOnce() -> bool,
) {
    sync::uses(thread, site, address);
    match index_of(thread, address) {
        Some(index) => _ = unlock(thread, index, true),
        None if checks_owner() => {}
        None => {
            let misuse = unlock_for_another(thread, address, LockMode::Exclusive);
            queue_misuse(thread, Some(site), address, Some(misuse));
        }
    }
}

/// Gives up the hold at `index`, and orders nothing.
#[inline(never)]
pub fn give_up(thread: &mut Thread, index: usize) -> Option<Held> {
    unlock(thread, index, false)
}

#[inline(always)]
fn unlock(thread: &mut Thread, index: usize, hands_over: bool) -> Option<Held> {
    let key = thread.state.held().get(index)?.site.address;
    let mut object = objects::lock(&mut thread.caches, key);
    let unlocked = thread.state.unlock(index, &mut object, hands_over);
    record::unlock(thread, key, unlocked.held.mode, unlocked.orders);
    drop(object);
    thread.fast().history.lock_dropped(index);
    after_release(thread);
    Some(unlocked.held)
}

/// Unlocks a lock that the thread does not hold, and gives the misuse that this would be.
#[cold]
pub(crate) fn unlock_for_another(
    thread: &mut Thread,
    key: usize,
    mode: LockMode,
) -> Misuse<StackId> {
    let mut object = objects::lock(&mut thread.caches, key);
    let misuse = object.lock.check_foreign_unlock();
    let orders = thread.state.unlock_for_another(&mut object, mode);
    record::unlock(thread, key, mode, orders);
    drop(object);
    after_release(thread);
    objects::count_revocation();
    misuse
}

/// A Rust lock is unlocked by a thread that does not list it: the guard has come from another thread,
/// or the lock was taken with a time limit.
pub fn revoke_one(address: usize) {
    if objects::existing(address).is_some_and(|mut object| object.lock.revoke_one()) {
        objects::count_revocation();
    }
}

/// The thread has given up `held` at `site`, with a Rust unlock for `mode`.
#[inline(always)]
pub fn check_unlock_mode(thread: &mut Thread, site: Site, held: &Held, mode: Option<LockMode>) {
    let misuse = thread.state.check_unlock_mode(held, mode);
    queue_misuse(thread, Some(site), held.site.address, misuse);
}

/// The thread keeps its hold of the lock at `address`, in another mode.
pub fn convert(thread: &mut Thread, address: usize, mode: LockMode) {
    let Some(index) = thread.state.index_of(aliases::key(address)) else {
        return;
    };
    let mut object = objects::existing(address);
    let held = thread
        .state
        .convert(index, object.as_mut().map(|it| &mut ***it), mode);
    record::event(thread, || {
        record::object_event(Op::Convert, address).with(Flags::SHARED, mode == LockMode::Shared)
    });
    if let Some(held) = held {
        thread.fast().history.lock_dropped(index);
        thread.fast().history.lock_taken((&held).into());
    }
}

/// The call at `site` has moved the private memory at `old` to `new`, with the locks that the thread holds
/// in it.
pub fn moved(thread: &mut Thread, site: Site, old: Range<usize>, new: usize) {
    drop_revoked(thread);
    while let Some(index) = thread
        .state
        .held()
        .position(|it| old.contains(&it.site.address))
        && let Some(held) = give_up(thread, index)
    {
        let request = LockRequest {
            mode: held.mode,
            waits: false,
            precedence: Precedence::Readers,
            kind: LockKind::Posix,
        };
        locked(thread, site, new + (held.site.address - old.start), request);
    }
}

/// Comes before a lock is destroyed.
pub fn destroying(thread: &mut Thread, site: Site, key: usize) {
    let misuse = objects::existing(key).and_then(|object| object.lock.check_destroy());
    queue_misuse(thread, Some(site), key, misuse);
}

/// The lock at `key` goes with a condition variable, or lies inside a channel.
pub fn make_monitor(thread: &mut Thread, key: usize) {
    record::op(thread, Op::Notify, key);
    if thread.state.lockset_clocks().is_some()
        && let Some(mut object) = objects::existing(key)
    {
        thread.state.make_monitor(&mut object);
    }
}

/// The thread signals a condition of any kind.
pub fn notifies(thread: &mut Thread) {
    make_monitor(thread, thread.state.signalled_mutex());
}

/// The thread ends. The next owner of a robust mutex that it holds comes after it.
pub fn abandon_all(thread: &mut Thread) {
    drop_revoked(thread);
    while let Some(&held) = thread.state.held().last() {
        let (key, index) = (held.site.address, thread.state.held().len() - 1);
        let mut object = objects::lock(&mut thread.caches, key);
        let (unlocked, misuse) = thread.state.abandon(index, &mut object);
        record::unlock(thread, key, held.mode, unlocked.orders);
        drop(object);
        thread.fast().history.lock_dropped(index);
        after_release(thread);
        queue_misuse(thread, None, key, misuse);
    }
}

/// Takes the locks that have been ended or unlocked by others off the thread's list.
#[inline(always)]
pub fn drop_revoked(thread: &mut Thread) {
    #[cold]
    fn check(thread: &mut Thread) {
        let number = thread.number();
        let is_lost = |held: &Held| {
            !objects::existing(held.site.address)
                .is_some_and(|object| object.lock.backs(held, number))
        };
        while let Some(index) = thread.state.held().position(is_lost)
            && let Some(held) = thread.state.revoke(index)
        {
            thread.fast().history.lock_dropped(index);
            record::op(thread, Op::Disown, held.site.address);
        }
    }
    let revocations = objects::revocations();
    if revocations != thread.revocations {
        thread.revocations = revocations;
        check(thread);
    }
}
