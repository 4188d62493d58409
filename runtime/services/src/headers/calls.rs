//! What the atomic operations of oneTBB's locks and of Qt's shared data mean.
//!
//! A lock's own operations do its ordering, as with Rust's locks. Whether one of them takes the lock
//! shows in the value that it finds and the value that it leaves.

use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering};

use racewarden_detect::problem::LockSite;
use racewarden_detect::thread::Thread;
use racewarden_detect::{annotated, atomic, locks};
use racewarden_engine::lock_order::Precedence;
use racewarden_engine::{LoadOrder, LockKind, LockMode, LockRequest, Storage};
use racewarden_store::stacks::{CallMark, Site};

use super::frames::{Family, LockCall, Method, Purpose, Recent};
use crate::wait::Wait;

/// The parts of the word of a read/write lock.
const WRITER: u64 = 1;
const WRITER_PENDING: u64 = 2;
const ONE_READER: u64 = 4;

/// A thread says that it spins only after this many operations, since most waits are shorter.
const PATIENCE: u32 = 32;

/// The value of an atomic before an operation and after it.
#[derive(Clone, Copy, Default)]
pub struct Words {
    pub before: u64,
    pub after: u64,
}

/// What must happen to the wait that the thread has posted.
pub enum Posting {
    Keep,
    Post(Wait),
    Withdraw,
}

/// The lock that a thread is trying to get.
#[derive(Clone, Copy)]
struct Attempt {
    address: usize,
    mode: LockMode,
    operations: u32,
}

/// What is known of one thread's calls of these headers.
#[derive(Default)]
pub struct Headers {
    recent: Recent,
    attempt: Option<Attempt>,
}

/// The value of the atomic of `size` bytes at `address`.
///
/// # Safety
///
/// The thread is in an operation on it, and keeps it alive.
pub unsafe fn read_word(address: usize, size: usize) -> u64 {
    // SAFETY: the caller's promise.
    unsafe {
        match size {
            8 => AtomicU64::from_ptr(address as _).load(Ordering::Acquire),
            4 => (AtomicU32::from_ptr(address as _).load(Ordering::Acquire)).into(),
            _ => (AtomicU8::from_ptr(address as _).load(Ordering::Acquire)).into(),
        }
    }
}

impl LockCall {
    /// Whether the call asks for the lock, or for more of it.
    pub fn takes(self) -> bool {
        !matches!(self.method, Method::Unlock | Method::Downgrade)
    }

    fn is_read_write(self) -> bool {
        matches!(self.family, Family::SpinRwMutex | Family::RwMutex)
    }

    fn mode(self) -> LockMode {
        match self.method {
            Method::LockShared | Method::Downgrade => LockMode::Shared,
            _ => LockMode::Exclusive,
        }
    }

    /// Whether an operation of this call that has written leaves the thread with the lock.
    fn is_won_by(self, Words { before, after }: Words) -> bool {
        let blocks_readers = match self.family {
            Family::RwMutex => WRITER | WRITER_PENDING,
            _ => WRITER,
        };
        match self.method {
            Method::Lock if self.is_read_write() => {
                before & !WRITER_PENDING == 0 && after == WRITER
            }
            Method::Lock => before == 0,
            Method::LockShared => after > before && before & blocks_readers == 0,
            Method::Upgrade => before.wrapping_sub(after) == ONE_READER + WRITER_PENDING,
            Method::Unlock | Method::Downgrade => false,
        }
    }
}

fn give_up(thread: &mut Thread, address: usize) {
    match locks::index_of(thread, address) {
        Some(index) => _ = locks::give_up(thread, index),
        None => locks::revoke_one(address),
    }
}

impl Headers {
    /// What the atomic operation at `pc` is for.
    pub(crate) fn purpose(&mut self, thread: &Thread, pc: usize) -> Purpose {
        let callers = thread.fast().calls().marks().map(CallMark::pc);
        self.recent.purpose(std::iter::once(pc).chain(callers))
    }

    /// What a futex wait is for, if it is part of one of these locks.
    pub(crate) fn awaited(&self) -> Option<Wait> {
        (self.attempt).map(|Attempt { address, mode, .. }| Wait::Lock { address, mode })
    }

    /// Comes before a store or a read-modify-write.
    pub(crate) fn before_write(thread: &mut Thread, address: usize, call: LockCall) {
        match call.method {
            Method::Unlock if call.family != Family::QueuingMutex => give_up(thread, address),
            Method::Downgrade => locks::convert(thread, address, LockMode::Shared),
            _ => {}
        }
    }

    /// Comes before a write that is part of no known call. One to a lock that the thread holds is an unlock
    /// whose name the optimiser has taken away, or that was compiled without debug information.
    pub(crate) fn before_other_write(thread: &mut Thread, address: usize) {
        if let Some(index) = locks::index_of(thread, address) {
            locks::give_up(thread, index);
        }
    }

    /// Comes after a read-modify-write that has written.
    pub(crate) fn after_write(
        &mut self,
        thread: &mut Thread,
        (pc, address): (usize, usize),
        call: LockCall,
        words: Words,
    ) -> Posting {
        match (call.is_won_by(words), call.method) {
            (true, Method::Upgrade) => {
                give_up(thread, address);
                let waits = false;
                self.took(thread, pc, address, LockCall { waits, ..call })
            }
            (true, _) => self.took(thread, pc, address, call),
            (false, _) => self.keeps_trying(address, call),
        }
    }

    /// Comes after a load.
    ///
    /// # Safety
    ///
    /// The load was of `size` bytes at `address`, and was made for `purpose`.
    pub(crate) unsafe fn after_load(
        &mut self,
        thread: &mut Thread,
        (pc, address): (usize, usize),
        size: usize,
        purpose: Purpose,
    ) -> Posting {
        // SAFETY: an owner of shared data keeps its count alive, and a `scoped_lock` is the thread's own.
        let word_at = |address| unsafe { read_word(address, size) };
        match purpose {
            // The load is relaxed, yet Qt promises that copies can be used by different threads. So
            // the last owner comes after all the others.
            Purpose::TestsOwners if word_at(address) == 1 => {
                atomic::observe(thread, address, LoadOrder::Acquire);
            }
            Purpose::EndsLock => {
                annotated::destroy(thread, Site::hook(pc), address, Storage::Unknown)
            }
            Purpose::Lock(call) if call.family != Family::QueuingMutex => {
                return self.keeps_trying(address, call);
            }
            // A `scoped_lock` has the lock's address, its successor's, and a flag that hands the lock to it.
            Purpose::Lock(call) => match (call.method, self.attempt) {
                (Method::Unlock, _) => {
                    let lock = word_at(address - size_of::<usize>()) as usize;
                    if let Some(index) = locks::index_of(thread, lock) {
                        locks::give_up(thread, index);
                    }
                }
                (_, Some(attempt)) if word_at(address) != 0 => {
                    return self.took(thread, pc, attempt.address, call);
                }
                (_, Some(attempt)) => return self.keeps_trying(attempt.address, call),
                (_, None) => {}
            },
            _ => {}
        }
        Posting::Keep
    }

    fn took(&mut self, thread: &mut Thread, pc: usize, address: usize, call: LockCall) -> Posting {
        let request = LockRequest {
            mode: call.mode(),
            waits: call.waits,
            precedence: match call.is_read_write() {
                true => Precedence::Writers,
                false => Precedence::Readers,
            },
            kind: LockKind::Rust,
        };
        let stack = thread.stack_id(Site::hook(pc));
        locks::locked_in_rust(thread, LockSite { address, stack }, request);
        match self.attempt.take() {
            Some(attempt) if attempt.operations >= PATIENCE => Posting::Withdraw,
            _ => Posting::Keep,
        }
    }

    fn keeps_trying(&mut self, address: usize, call: LockCall) -> Posting {
        if !call.waits || !matches!(call.method, Method::Lock | Method::LockShared) {
            return Posting::Keep;
        }
        let operations = self.attempt.map_or(0, |it| it.operations.saturating_add(1));
        self.attempt = Some(Attempt {
            address,
            mode: call.mode(),
            operations,
        });
        // The others go to sleep in the library.
        let spins = !matches!(call.family, Family::Mutex | Family::RwMutex);
        match spins && operations == PATIENCE {
            true => Posting::Post(Wait::Spin(address)),
            false => Posting::Keep,
        }
    }
}
