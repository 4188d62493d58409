//! All that is known of one address that threads synchronise through.
//!
//! A program may use one address in several ways, as when it peeks at a spin lock's word with an
//! atomic load. Each use has its own clock, so none erases another's.

use crate::atomic::Atomic;
use crate::barrier::Barrier;
use crate::lock::Lock;
use crate::lock_state::{Holder, LockState, Misuse, MisuseKind};
use crate::time::{Epoch, VectorClock};

/// The happens-before clocks. Nearly every address is only an atomic or only a lock, and those two
/// cases share their room.
#[derive(Debug)]
enum Clocks {
    /// Also a semaphore, a once control or a static's guard.
    Atomic(Atomic),
    Lock(Lock),
    Both(Box<(Atomic, Lock)>),
}

impl Default for Clocks {
    fn default() -> Self {
        Self::Atomic(Atomic::default())
    }
}

impl Clocks {
    #[cold]
    fn both(&mut self) -> &mut (Atomic, Lock) {
        *self = Self::Both(match std::mem::take(self) {
            Self::Atomic(atomic) => Box::new((atomic, Lock::default())),
            Self::Lock(lock) => Box::new((Atomic::default(), lock)),
            Self::Both(both) => both,
        });
        match self {
            Self::Both(both) => both,
            _ => unreachable!("it has just been assigned"),
        }
    }

    #[cold]
    fn add_lock(&mut self) -> &mut Lock {
        if matches!(self, Self::Atomic(atomic) if atomic.release_epoch() == Epoch::ORIGIN) {
            *self = Self::Lock(Lock::default());
        }
        match self {
            Self::Lock(lock) => lock,
            _ => &mut self.both().1,
        }
    }
}

/// A barrier's clocks, for happens-before and for the lockset analysis.
#[derive(Debug)]
pub(crate) struct Barriers {
    pub happens_before: Barrier,
    pub lockset: Barrier,
}

/// What few addresses need.
#[derive(Debug, Default)]
pub(crate) struct Extras<S, X> {
    /// What has been released here, in the order of the lockset analysis.
    pub lockset: Atomic,
    /// It is a lock whose passing orders accesses for the lockset analysis too.
    pub is_monitor: bool,
    /// If it counts the threads of a Rust scope: the join of their fork/join clocks.
    pub scoped_threads: VectorClock,
    pub barrier: Option<Box<Barriers>>,
    /// If it is a condition with a wait that no signal has ended: that wait's mutex and thread.
    wait: Option<(usize, Holder<S>)>,
    attachment: X,
}

/// What an atomic's latest store has released, kept for a load that reads it later.
#[derive(Clone, Debug, Default)]
pub struct Releases {
    pub(crate) happens_before: Atomic,
    pub(crate) lockset: Atomic,
}

/// The clocks and the holders of one address. `S` identifies a stack, and `X` is whatever else the
/// caller keeps for a few addresses.
///
/// The clocks come first, so that a store can put them in the cache line of its own lock.
#[derive(Debug, Default)]
#[repr(C)]
pub struct SyncState<S, X = ()> {
    clocks: Clocks,
    /// Who holds it, if it is a lock.
    pub lock: LockState<S>,
    extras: Option<Box<Extras<S, X>>>,
    keeps_releases: bool,
}

impl<S: Copy + Default, X: Default> SyncState<S, X> {
    #[inline(always)]
    pub(crate) fn atomic_clock(&mut self) -> &mut Atomic {
        match &mut self.clocks {
            Clocks::Atomic(atomic) => atomic,
            clocks => &mut clocks.both().0,
        }
    }

    #[inline(always)]
    pub(crate) fn lock_clocks(&mut self) -> &mut Lock {
        match &mut self.clocks {
            Clocks::Lock(lock) => lock,
            clocks => clocks.add_lock(),
        }
    }

    #[inline]
    pub(crate) fn extras(&mut self) -> &mut Extras<S, X> {
        self.extras.get_or_insert_default()
    }

    /// An atomic load or an acquire can skip this address if its thread
    /// [has observed](crate::ThreadClocks::has_observed) this epoch.
    #[inline(always)]
    pub fn release_epoch(&self) -> Epoch {
        match &self.clocks {
            // The lockset analysis may have something to join where happens-before has not.
            _ if self.extras.is_some() => Epoch::NEVER,
            Clocks::Atomic(atomic) => atomic.release_epoch(),
            Clocks::Lock(_) => Epoch::ORIGIN,
            Clocks::Both(both) => both.0.release_epoch(),
        }
    }

    /// From here on no load or acquire may skip this address. A recording needs that, since its
    /// replay may ask for the lockset analysis.
    #[inline]
    pub fn never_skip(&mut self) {
        self.extras();
    }

    /// An annotation releases to this address, so from here on a store ends no release sequence.
    pub fn keep_releases(&mut self) {
        self.keeps_releases = true;
    }

    #[inline(always)]
    pub(crate) fn keeps_releases(&self) -> bool {
        self.keeps_releases
    }

    /// What the latest store has released.
    pub fn releases(&mut self) -> Releases {
        Releases {
            happens_before: self.atomic_clock().clone(),
            lockset: self.extras().lockset.clone(),
        }
    }

    /// The caller's own data, which is made on first use.
    pub fn attachment(&mut self) -> &mut X {
        &mut self.extras().attachment
    }

    /// The caller's own data, if it may have been used.
    pub fn existing_attachment(&mut self) -> Option<&mut X> {
        Some(&mut self.extras.as_mut()?.attachment)
    }

    /// Forgets everything. If that ends a lock which a thread lists or the lock-order graph may
    /// have, this gives its last state.
    #[inline]
    pub fn end(&mut self) -> Option<LockState<S>> {
        (self.extras, self.keeps_releases) = (None, false);
        match &mut self.clocks {
            // Most are reference counts that do not live long, and the next needs the same room.
            Clocks::Atomic(atomic) => atomic.clear(),
            clocks => *clocks = Clocks::default(),
        }
        Some(std::mem::take(&mut self.lock)).filter(LockState::is_known_elsewhere)
    }

    /// Makes this a barrier for `parties` threads at a time.
    pub fn init_barrier(&mut self, parties: u32) {
        self.extras().barrier = Some(Box::new(Barriers {
            happens_before: Barrier::new(parties),
            lockset: Barrier::new(parties),
        }));
    }

    /// How many threads meet here, if this is a barrier.
    pub fn barrier_parties(&self) -> Option<u32> {
        let barrier = self.extras.as_ref()?.barrier.as_ref()?;
        Some(barrier.happens_before.parties())
    }

    /// A thread starts to wait on this condition with the mutex at `mutex`. POSIX ties the two
    /// together until the wait is signalled or over.
    pub fn start_wait(&mut self, mutex: usize, waiter: Holder<S>) -> Option<Misuse<S>> {
        let (earlier_mutex, earlier) = self.extras().wait.replace((mutex, waiter))?;
        (earlier_mutex != mutex).then_some(Misuse {
            kind: MisuseKind::WaitWithTwoMutexes,
            holder: Some(earlier),
        })
    }

    /// The wait of `thread` on this condition is over.
    pub fn end_wait(&mut self, thread: u64) {
        if let Some(extras) = &mut self.extras {
            extras.wait.take_if(|(_, waiter)| waiter.thread == thread);
        }
    }

    /// This condition is signalled, for one waiter or for all.
    pub fn signal(&mut self) {
        if let Some(extras) = &mut self.extras {
            extras.wait = None;
        }
    }
}
