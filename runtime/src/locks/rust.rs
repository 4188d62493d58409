//! Rust's locks: what their atomic operations and futex waits mean.
//!
//! A lock is taken when the atomic operation of a fast path succeeds, or when a slow path returns.
//! parking_lot hands a lock to a waiter without any operation of the waiter's, so that return is
//! all there is to see. It is noticed when the thread next enters the runtime.

use racewarden_engine::LockMode;
use racewarden_engine::lock_order::Precedence;
use racewarden_report::raw::Misuse;

use super::frames::{self, Family, Frame, Frames, Role, is_called_by};
use super::owner::{LockCall, Owner, Reader, owner_by_itself};
use super::{Held, Holder, LockSite, Rules, Taking};
use crate::report;
use crate::shadow::Object;
use crate::stacks::{CallMark, Site};
use crate::sys::memo::Memo;
use crate::thread::Thread;
use crate::watch::Wait;

/// A lock that the thread will hold when a slow path returns.
#[derive(Clone, Copy)]
struct Attempt {
    site: LockSite,
    how: Taking,
    frame: CallMark,
}

#[derive(Default)]
pub(super) struct Calls {
    /// The part of the catalogue that the thread has used lately.
    frames: Memo<usize, Frames, { 1 << 14 }>,
    /// Whose the atomic operation at a pc is, where its callers make no difference.
    owners: Memo<usize, Option<Owner>, { 1 << 14 }>,
    attempt: Option<Attempt>,
    /// The condition variable of the latest wait, and that wait's frame.
    waiting: Option<(usize, CallMark)>,
}

fn taking(call: LockCall, mode: LockMode, waits: bool) -> Taking {
    let precedence = if call.family == Family::RwLock && !call.passes_writers {
        Precedence::Writers
    } else {
        Precedence::Readers
    };
    Taking {
        mode,
        waits,
        precedence,
        rules: Rules::Rust,
    }
}

impl Thread {
    /// Comes before each atomic operation. `releases` says that it writes with release order.
    #[inline(always)]
    pub(crate) fn before_atomic(&mut self, site: Site, address: usize, releases: bool) -> Owner {
        self.finish_rust_call();
        let known = self.locks.rust.owners.get(site.pc, owner_by_itself);
        if matches!(known, Some(Owner::Program)) && (!releases || self.log.holds().is_empty()) {
            return Owner::Program;
        }
        self.before_other_atomic(site, address, releases, known)
    }

    /// The same for an operation that may have to do with a lock or a scope.
    #[inline(never)]
    fn before_other_atomic(
        &mut self,
        site: Site,
        address: usize,
        releases: bool,
        known: Option<Owner>,
    ) -> Owner {
        let owner = match known {
            // std's lock at thread start shows its slow path in such a region, but not its unlock.
            _ if self.ignoring != 0 => Owner::Program,
            Some(owner) => owner,
            None => self.owner_at(site.pc, false),
        };
        match owner {
            Owner::Lock(call) => self.before_lock_operation(site, address, call),
            Owner::ScopedSpawn => self.spawns_in_scope(address),
            Owner::Program if releases && !self.log.holds().is_empty() => {
                self.release_unrecognised(address)
            }
            _ => {}
        }
        owner
    }

    /// Comes after a load.
    #[inline(always)]
    pub(crate) fn after_atomic_load(&mut self, address: usize, owner: Owner) {
        if let Owner::Scope = owner {
            self.join_scoped_threads(address);
        }
    }

    /// Comes after a read-modify-write with acquire order has succeeded.
    #[inline(always)]
    pub(crate) fn after_atomic_acquire(&mut self, site: Site, address: usize, owner: Owner) {
        if let Owner::Lock(call) = owner {
            self.after_lock_acquire(site, address, call);
        }
    }

    #[inline(never)]
    fn after_lock_acquire(&mut self, site: Site, address: usize, call: LockCall) {
        let how = match (call.role, call.slow) {
            (Role::Lock(mode), None) => taking(call, mode, true),
            // A writer with a time limit may still give up waiting for the readers.
            (Role::TryLock(LockMode::Exclusive), Some(_)) if call.family == Family::RwLock => {
                return;
            }
            (Role::TryLock(mode), _) => taking(call, mode, false),
            _ => return,
        };
        self.locks.rust.attempt = None;
        let stack = self.stack_id(site);
        self.took_rust_lock(LockSite { address, stack }, how);
    }

    /// Reads the stack outwards from `pc`. With `in_parker`, it goes on through parking_lot's queues.
    #[inline(never)]
    fn owner_at(&mut self, pc: usize, in_parker: bool) -> Owner {
        let mut reader = Reader::new(in_parker);
        let callers = self.calls.marks().map(CallMark::pc);
        for (distance, pc) in (0..=u8::MAX).zip(std::iter::once(pc).chain(callers)) {
            if let Some(owner) = reader.read(self.locks.rust.frames.get(pc, frames::at), distance) {
                return owner;
            }
        }
        reader.owner()
    }

    #[inline(always)]
    fn before_lock_operation(&mut self, site: Site, address: usize, call: LockCall) {
        // The mark of the function that holds a pc has that function's return address.
        let slow = (call.slow).and_then(|distance| self.calls.marks().nth(distance.into()));
        match (call.role, slow) {
            (Role::Lock(mode), Some(frame)) => {
                // The first operation of a slow path is on the lock's own address.
                if self
                    .locks
                    .rust
                    .attempt
                    .is_some_and(|attempt| attempt.frame == frame)
                {
                    return;
                }
                let site = LockSite {
                    address,
                    stack: self.stack_id(site),
                };
                self.locks.rust.attempt = Some(Attempt {
                    site,
                    how: taking(call, mode, true),
                    frame,
                });
            }
            (Role::Unlock(mode), None) => self.release_rust_lock(site, address, call, mode),
            (Role::Convert(mode), None) => self.convert_rust_lock(address, mode),
            (Role::Wait, Some(frame)) => self.locks.rust.waiting = Some((address, frame)),
            (Role::Notify, _) => self.notifies(),
            _ => {}
        }
    }

    #[inline(always)]
    fn took_rust_lock(&mut self, site: LockSite, how: Taking) {
        if how.mode == LockMode::Exclusive
            && self
                .log
                .holds()
                .iter()
                .next_back()
                .is_some_and(|hold| hold.site.address == site.address)
        {
            self.give_up(self.log.holds().len() - 1);
        }
        self.prepare_to_record_lock();
        let object = Object::lock(site.address, &mut self.shadow);
        let is_new = object.facts.is_new();
        let hold = self.take(object, site, how);
        if is_new
            && (self.locks.unlocked.is_some() || crate::record::is_on())
            && is_called_by(&site.stack.frames(), Frame::Channel)
        {
            self.make_monitor(site.address);
        }
        self.hold(hold, how);
    }

    /// An upgrade may still have to wait for readers, so to the lock it stays one more of them.
    fn convert_rust_lock(&mut self, address: usize, mode: LockMode) {
        let Some(hold) = self
            .index_of_lock(address)
            .and_then(|index| self.log.unlocked(index))
        else {
            return;
        };
        if let Some(mut object) = Object::existing(address) {
            object.facts.share();
        }
        self.record_conversion(address, mode);
        self.log.locked(Held { mode, ..hold });
    }

    #[inline(never)]
    fn release_rust_lock(
        &mut self,
        site: Site,
        address: usize,
        call: LockCall,
        mode: Option<LockMode>,
    ) {
        self.drop_disowned_locks();
        let Some(index) = self.index_of_lock(address) else {
            // The guard has come from another thread, or the lock was taken with a time limit.
            if let Some(mut object) =
                Object::existing(address).filter(|object| object.facts.is_held())
            {
                object.facts.give_up(true);
                super::DISOWNINGS.fetch_add(1, std::sync::atomic::Ordering::Release);
            }
            return;
        };
        let waiting = self.waiting_on_condition();
        if waiting.is_some() {
            self.make_monitor(address);
        }
        let Some(hold) = self.give_up(index).map(|(_, hold)| hold) else {
            return;
        };
        if let Some((_, frame)) = waiting {
            let site = LockSite {
                address,
                stack: self.stack_id(site),
            };
            let how = taking(call, LockMode::Exclusive, true);
            self.locks.rust.attempt = Some(Attempt { site, how, frame });
        }
        // A failed upgrade is listed as a write hold, so only this direction is certain.
        if (hold.mode, mode) == (LockMode::Shared, Some(LockMode::Exclusive)) {
            let holder = Holder {
                thread: self.identity.number,
                stack: hold.site.stack,
            };
            report::misuse(
                self,
                Some(site),
                Misuse::WrongUnlockMode,
                address,
                Some(holder),
            );
        }
    }

    /// The optimiser may merge an unlock with other code, and so take its name away.
    #[inline(always)]
    fn release_unrecognised(&mut self, address: usize) {
        const NEWEST: usize = 8;
        let age = self
            .log
            .holds()
            .iter()
            .rev()
            .take(NEWEST)
            .position(|hold| hold.site.address == address);
        if let Some(age) = age {
            self.give_up(self.log.holds().len() - 1 - age);
        }
    }

    fn waiting_on_condition(&self) -> Option<(usize, CallMark)> {
        self.locks
            .rust
            .waiting
            .filter(|&(_, frame)| self.calls.is_in(frame))
    }

    /// Whether a slow path has begun, and its return has not been noticed.
    #[inline(always)]
    pub(crate) fn is_in_rust_call(&self) -> bool {
        self.locks.rust.attempt.is_some()
    }

    /// Notes the lock of a slow path that has returned.
    #[inline(always)]
    pub(crate) fn finish_rust_call(&mut self) {
        if self.is_in_rust_call() {
            self.finish_attempt();
        }
    }

    #[cold]
    fn finish_attempt(&mut self) {
        if let Some(attempt) = self
            .locks
            .rust
            .attempt
            .take_if(|attempt| !self.calls.is_in(attempt.frame))
        {
            self.took_rust_lock(attempt.site, attempt.how);
        }
    }

    /// What a futex wait on `address`, made at `site`, is for.
    pub(crate) fn futex_wait(&mut self, site: Site, address: usize) -> Wait {
        self.finish_rust_call();
        let (owner, attempt) = (self.owner_at(site.pc, true), self.locks.rust.attempt);
        match (owner, attempt, self.waiting_on_condition()) {
            (
                Owner::Lock(LockCall {
                    role: Role::Lock(mode),
                    ..
                }),
                Some(attempt),
                _,
            ) => Wait::Lock {
                address: attempt.site.address,
                mode,
            },
            (
                Owner::Lock(LockCall {
                    role: Role::Wait, ..
                }),
                _,
                Some((address, _)),
            ) => Wait::Condition {
                address,
                mutex: attempt.map(|attempt| attempt.site.address),
            },
            _ => Wait::Futex(address),
        }
    }
}
