//! What the atomic operations and futex waits of Rust's locks mean.
//!
//! A lock is taken when the atomic operation of a fast path succeeds, or when a slow path returns.
//! parking_lot hands a lock to a waiter without any operation of the waiter's, so that return is
//! all there is to see. It is noticed when the thread next enters the runtime.

use racewarden_detect::ignore::{self, Ignored};
use racewarden_detect::problem::LockSite;
use racewarden_detect::thread::Thread;
use racewarden_detect::{life, locks};
use racewarden_engine::lock_order::Precedence;
use racewarden_engine::{LockKind, LockMode, LockRequest};
use racewarden_store::stacks::{CallMark, Site};
use racewarden_store::trace;
use racewarden_sys::cache::Cache;
use racewarden_sys::pending::Pending;

use super::frames::{self, Family, Frame, Frames, Role, is_called_by};
use super::owner::{LockCall, Owner, Reader, owner_by_itself};
use crate::wait::Wait;

/// A lock that the thread will hold when a slow path returns.
#[derive(Clone, Copy)]
struct Attempt {
    site: LockSite,
    request: LockRequest,
    frame: CallMark,
}

/// What is known of one thread's calls of Rust's locks.
#[derive(Default)]
pub struct RustLocks {
    /// Whose the atomic operation at a pc is, where its callers make no difference.
    owners: Cache<usize, Option<Owner>, { 1 << 14 }>,
    /// The part of the catalogue that the thread has used lately.
    frames: Cache<usize, Frames, { 1 << 14 }>,
    attempt: Option<Attempt>,
    /// The condition variable of a wait, and that wait's frame, until its mutex is taken again. The
    /// frame may last longer, since a wait can be inlined, as in `Barrier::wait`.
    waiting: Option<(usize, CallMark)>,
}

fn request(call: LockCall, mode: LockMode, waits: bool) -> LockRequest {
    let precedence = if call.family == Family::RwLock && !call.passes_writers {
        Precedence::Writers
    } else {
        Precedence::Readers
    };
    LockRequest {
        mode,
        waits,
        precedence,
        kind: LockKind::Rust,
    }
}

fn lock_site(thread: &mut Thread, pc: usize, address: usize) -> LockSite {
    LockSite {
        address,
        stack: thread.stack_id(Site::hook(pc)),
    }
}

#[inline(always)]
fn took(thread: &mut Thread, site: LockSite, request: LockRequest) {
    if locks::locked_in_rust(thread, site, request)
        && (thread.state().lockset_clocks().is_some() || trace::is_on())
        && is_called_by(&site.stack.frames(), Frame::Channel)
    {
        locks::make_monitor(thread, site.address);
    }
}

/// The optimiser may merge an unlock with other code, and so take its name away.
#[inline(always)]
fn release_unrecognised(thread: &mut Thread, address: usize) {
    const NEWEST: usize = 8;
    let held = thread.state().held();
    let age = held
        .iter()
        .rev()
        .take(NEWEST)
        .position(|it| it.site.address == racewarden_detect::aliases::key(address));
    if let Some(index) = age.map(|age| held.len() - 1 - age) {
        locks::give_up(thread, index);
    }
}

impl RustLocks {
    /// Comes before each atomic operation. `releases` says that it writes with release order.
    #[inline(always)]
    pub(crate) fn before_atomic(
        &mut self,
        thread: &mut Thread,
        pc: usize,
        address: usize,
        releases: bool,
    ) -> Owner {
        let known = self.owners.get(pc, owner_by_itself);
        if matches!(known, Some(Owner::Program)) && (!releases || thread.state().held().is_empty())
        {
            return Owner::Program;
        }
        self.before_other_atomic(thread, pc, address, releases, known)
    }

    /// Comes before an operation that may have to do with a lock or a scope.
    #[inline(never)]
    fn before_other_atomic(
        &mut self,
        thread: &mut Thread,
        pc: usize,
        address: usize,
        releases: bool,
        known: Option<Owner>,
    ) -> Owner {
        let owner = match known {
            // std's lock at thread start shows its slow path in such a region, but not its unlock.
            _ if ignore::is_in(thread, Ignored::Accesses) => Owner::Program,
            Some(owner) => owner,
            None => self.owner_at(thread, pc, false),
        };
        match owner {
            Owner::Lock(call) => self.before_lock_operation(thread, pc, address, call),
            Owner::ScopedSpawn => life::spawn_next_in_scope(thread, address),
            Owner::Program if releases => release_unrecognised(thread, address),
            _ => {}
        }
        owner
    }

    /// Comes after a read-modify-write with acquire order has succeeded, in a `call` of a lock.
    #[inline(never)]
    pub(crate) fn after_acquire(
        &mut self,
        thread: &mut Thread,
        pc: usize,
        address: usize,
        call: LockCall,
    ) {
        let request = match (call.role, call.slow) {
            (Role::Lock(mode), None) => request(call, mode, true),
            // A writer with a time limit may still give up waiting for the readers.
            (Role::TryLock(LockMode::Exclusive), Some(_)) if call.family == Family::RwLock => {
                return;
            }
            (Role::TryLock(mode), _) => request(call, mode, false),
            _ => return,
        };
        self.set_attempt(None);
        self.waiting = None;
        let site = lock_site(thread, pc, address);
        took(thread, site, request);
    }

    /// Reads the stack outwards from `pc`. With `in_parker`, it goes on through parking_lot's queues.
    #[inline(never)]
    fn owner_at(&mut self, thread: &Thread, pc: usize, in_parker: bool) -> Owner {
        let mut reader = Reader::new(in_parker);
        let callers = thread.fast().calls().marks().map(CallMark::pc);
        for (distance, pc) in (0..=u8::MAX).zip(std::iter::once(pc).chain(callers)) {
            if let Some(owner) = reader.read(self.frames.get(pc, frames::at), distance) {
                return owner;
            }
        }
        reader.owner()
    }

    #[inline(always)]
    fn before_lock_operation(
        &mut self,
        thread: &mut Thread,
        pc: usize,
        address: usize,
        call: LockCall,
    ) {
        // The mark of the function that holds a pc has that function's return address.
        let slow =
            (call.slow).and_then(|distance| thread.fast().calls().marks().nth(distance.into()));
        match (call.role, slow) {
            // The first operation of a slow path is on the lock's own address.
            (Role::Lock(mode), Some(frame)) if self.attempt.is_none_or(|it| it.frame != frame) => {
                let (site, request) = (lock_site(thread, pc, address), request(call, mode, true));
                self.waiting = None;
                self.set_attempt(Some(Attempt {
                    site,
                    request,
                    frame,
                }));
            }
            (Role::Unlock(mode), None) => self.release(thread, pc, address, call, mode),
            (Role::Convert(mode), None) => locks::convert(thread, address, mode),
            (Role::Wait, Some(frame)) => self.waiting = Some((address, frame)),
            (Role::Notify, _) => locks::notifies(thread),
            _ => {}
        }
    }

    #[inline(never)]
    fn release(
        &mut self,
        thread: &mut Thread,
        pc: usize,
        address: usize,
        call: LockCall,
        mode: Option<LockMode>,
    ) {
        let Some(index) = locks::index_of(thread, address) else {
            return locks::revoke_one(address);
        };
        let waiting = self.waiting_on_condition(thread);
        if waiting.is_some() {
            locks::make_monitor(thread, address);
        }
        let Some(held) = locks::give_up(thread, index) else {
            return;
        };
        if let Some((_, frame)) = waiting {
            let (site, request) = (
                lock_site(thread, pc, address),
                request(call, LockMode::Exclusive, true),
            );
            self.set_attempt(Some(Attempt {
                site,
                request,
                frame,
            }));
        }
        locks::check_unlock_mode(thread, Site::hook(pc), &held, mode);
    }

    fn waiting_on_condition(&self, thread: &Thread) -> Option<(usize, CallMark)> {
        self.waiting
            .filter(|&(_, frame)| thread.fast().calls().is_in(frame))
    }

    #[inline(always)]
    fn set_attempt(&mut self, attempt: Option<Attempt>) {
        if attempt.is_some() || self.attempt.is_some() {
            self.attempt = attempt;
            self.update_pending();
        }
    }

    /// Makes the calling thread's pending work tell whether there is an attempt here.
    pub(crate) fn update_pending(&self) {
        match self.attempt {
            Some(_) => Pending::LockAttempt.set(),
            None => Pending::LockAttempt.clear(),
        }
    }

    /// Notes the lock of a slow path, if that has returned.
    pub(crate) fn finish_attempt(&mut self, thread: &mut Thread) {
        if let Some(attempt) = self
            .attempt
            .filter(|it| !thread.fast().calls().is_in(it.frame))
        {
            self.set_attempt(None);
            self.waiting = None;
            took(thread, attempt.site, attempt.request);
        }
    }

    /// What a futex wait on `address`, made at `pc`, is for.
    pub(crate) fn futex_wait(&mut self, thread: &Thread, pc: usize, address: usize) -> Wait {
        let lock = self.attempt.map(|attempt| attempt.site.address);
        let Owner::Lock(call) = self.owner_at(thread, pc, true) else {
            return Wait::Futex(address);
        };
        match (call.role, lock, self.waiting_on_condition(thread)) {
            (Role::Lock(mode), Some(address), _) => Wait::Lock { address, mode },
            (Role::Wait, mutex, Some((address, _))) => Wait::Condition { address, mutex },
            _ => Wait::Futex(address),
        }
    }
}
