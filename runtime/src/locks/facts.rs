//! What is known of one lock, besides its clocks.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_engine::{LockId, LockMode};
use racewarden_report::raw::ThreadNumber;

use super::{DISOWNINGS, Held, Storage, Taking};
use crate::stacks::StackId;

/// What a lock allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Rules {
    #[default]
    Posix,
    /// Its holder may end.
    Robust,
    /// Its guard may be forgotten or sent to another thread, and it is never recursive.
    Rust,
    /// The program implements it, and its holder may end.
    Annotated,
}

/// A thread that took a lock, and where.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, packed(4))]
pub(crate) struct Holder {
    pub thread: ThreadNumber,
    pub stack: StackId,
}

/// One thread's supply of lock ids.
#[derive(Default)]
pub(super) struct Ids(Range<u64>);

impl Ids {
    fn next(&mut self) -> u64 {
        const BATCH: u64 = 1 << 10;
        static UNUSED: AtomicU64 = AtomicU64::new(1);
        self.0.next().unwrap_or_else(|| {
            let first = UNUSED.fetch_add(BATCH, Ordering::Relaxed);
            self.0 = first + 1..first + BATCH;
            first
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LockFacts {
    /// 0 if the object has never been locked.
    id: u64,
    /// The writer, or the first of the present readers.
    holder: Holder,
    /// How many holds there are.
    holds: u32,
    is_shared: bool,
    rules: Rules,
    may_be_in_graph: bool,
    pub(super) storage: Storage,
    /// A misuse of it has been reported.
    pub(super) is_broken: bool,
}

impl LockFacts {
    pub(crate) fn id(&self) -> LockId {
        LockId(self.id)
    }

    pub(super) fn is_new(&self) -> bool {
        self.id == 0
    }

    pub(crate) fn rules(&self) -> Rules {
        self.rules
    }

    pub(crate) fn is_held(&self) -> bool {
        self.holds != 0
    }

    pub(crate) fn holder(&self) -> Option<Holder> {
        self.is_held().then_some(self.holder)
    }

    pub(super) fn writer(&self) -> Option<Holder> {
        self.holder().filter(|_| !self.is_shared)
    }

    /// Whether anything must be told when the lock ends.
    pub(crate) fn outlives_its_memory(&self) -> bool {
        self.is_held() || self.may_be_in_graph
    }

    /// Whether a thread that lists `hold` can be right.
    pub(super) fn backs(&self, hold: &Held, thread: ThreadNumber) -> bool {
        let is_own = match self.is_shared {
            true => hold.mode == LockMode::Shared || self.rules == Rules::Rust,
            false => hold.mode == LockMode::Exclusive && { self.holder.thread } == thread,
        };
        self.id() == hold.lock && self.is_held() && is_own
    }

    /// From here on the present holds are only counted.
    pub(super) fn share(&mut self) {
        self.is_shared = true;
    }

    /// Tells whether the holder had the lock to itself already.
    #[inline(always)]
    pub(super) fn take(&mut self, holder: Holder, how: Taking, ids: &mut Ids) -> bool {
        if self.is_new() {
            self.id = ids.next();
        }
        self.rules = how.rules;
        let is_shared = how.mode == LockMode::Shared;
        if self.is_held() {
            let is_recursive = !is_shared && how.rules != Rules::Rust && { self.holder.thread }
                == { holder.thread };
            if self.is_shared == is_shared && (is_shared || is_recursive) {
                self.holds += 1;
                return is_recursive;
            }
            // The last holder gave it up unseen, as in another process.
            DISOWNINGS.fetch_add(1, Ordering::Release);
        }
        (self.holder, self.holds, self.is_shared) = (holder, 1, is_shared);
        false
    }

    #[inline(always)]
    pub(super) fn give_up(&mut self, may_be_in_graph: bool) {
        self.holds = self.holds.saturating_sub(1);
        self.may_be_in_graph |= may_be_in_graph;
    }
}
