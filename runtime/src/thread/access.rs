//! Accesses of any length and kind, made by a busy thread.

use std::ops::Range;

use racewarden_engine::{AccessKind, Bytes, Cell, Epoch, WORD_BYTES};
use racewarden_report::raw::Action;

use super::Thread;
use crate::history::{Access, Log, action_of};
use crate::shadow::{self, Word};
use crate::stacks::{CallStack, Site};
use crate::{record, report};

#[inline(always)]
fn log_atomic<const WRITE: bool>(
    log: &mut Log,
    calls: &mut CallStack,
    epoch: Epoch,
    site: Site,
    address: usize,
    size: usize,
) {
    let action = action_of(AccessKind::new(WRITE, true));
    log.long(
        epoch,
        calls,
        site,
        Access {
            address,
            size,
            action,
        },
    );
}

impl Thread {
    /// Whether what the call at `site` does to memory goes unchecked.
    #[inline(always)]
    pub(crate) fn ignores(&self, site: Site) -> bool {
        self.ignoring != 0 || crate::callers::is_ignored(site)
    }

    /// Checks and remembers a plain read of any length.
    #[inline(always)]
    pub(crate) fn read(&mut self, site: Site, address: usize, size: usize) {
        self.any_access::<false>(site, address, size);
    }

    /// Checks and remembers a plain write of any length.
    #[inline(always)]
    pub(crate) fn write(&mut self, site: Site, address: usize, size: usize) {
        self.any_access::<true>(site, address, size);
    }

    #[inline(never)]
    pub(super) fn any_access<const WRITE: bool>(
        &mut self,
        site: Site,
        address: usize,
        size: usize,
    ) {
        self.finish_rust_call();
        if self.ignores(site) {
            return;
        }
        let (kind, mut logged) = (AccessKind::new(WRITE, false), false);
        let access = Access {
            address,
            size,
            action: action_of(kind),
        };
        let (clocks, log, calls) = (&self.clocks, &mut self.log, &mut self.calls);
        let done = shadow::access_lightly(
            address,
            size,
            kind,
            clocks,
            #[inline(always)]
            || {
                if !std::mem::replace(&mut logged, true) {
                    log.long(clocks.stamp().epoch(), calls, site, access);
                }
            },
        );
        if done < size {
            logged =
                self.go_on::<WRITE, false>(site, shadow::mappable(address, size), done, logged);
        }
        if logged && !self.log.serves_leaves() {
            self.analyse_range::<WRITE>(site, access);
        }
        self.report_conflicts(site, address, size, access.action);
    }

    #[cold]
    #[inline(never)]
    fn analyse_range<const WRITE: bool>(&mut self, site: Site, access: Access) {
        let bytes = shadow::mappable(access.address, access.size);
        self.analyse::<WRITE>(site, access, shadow::words_of(bytes));
    }

    /// Shows a plain access that has changed the shadow of its `words` to the recording and to the
    /// lockset analysis.
    #[inline(always)]
    pub(super) fn analyse<const WRITE: bool>(
        &mut self,
        site: Site,
        access: Access,
        words: impl Iterator<Item = (Word, Bytes)>,
    ) {
        if record::is_on() {
            let bytes = shadow::mappable(access.address, access.size);
            self.record_access(site, bytes, AccessKind::new(WRITE, false));
        }
        self.check_locksets::<WRITE>(site, access, words);
    }

    /// The word of an atomic operation, if it lies within one and only happens-before needs to know
    /// of it.
    #[inline(always)]
    pub(super) fn ordinary_word(&self, site: Site, address: usize, size: usize) -> Option<Word> {
        let is_ordinary = self.may_use_leaves()
            && self.ignoring_sync == 0
            && !self.ignores(site)
            && address % WORD_BYTES + size <= WORD_BYTES;
        is_ordinary.then(|| Word::existing(address))?
    }

    /// Checks and remembers the access of an atomic operation, and keeps its conflicts for
    /// [`report_conflicts`](Self::report_conflicts). `word` is its [`ordinary_word`](Self::ordinary_word).
    #[inline(always)]
    pub(super) fn atomic_access<const WRITE: bool>(
        &mut self,
        site: Site,
        word: Option<Word>,
        address: usize,
        size: usize,
    ) {
        let kind = AccessKind::new(WRITE, true);
        let Some(word) = word else {
            let bytes = shadow::mappable(address, size);
            if !self.ignores(site)
                && self.go_on::<WRITE, true>(site, bytes.clone(), 0, false)
                && record::is_on()
            {
                self.record_access(site, bytes, kind);
            }
            return;
        };
        let stamp = self.clocks.stamp();
        let cell = Cell::new(stamp, kind, Bytes::first_of(address, address + size));
        let (log, calls) = (&mut self.log, &mut self.calls);
        if !word.try_lightly(
            cell,
            self.clocks.clock(),
            &mut self.shadow,
            #[inline(always)]
            move || log_atomic::<WRITE>(log, calls, stamp.epoch(), site, address, size),
        ) {
            self.update_atomic::<WRITE>(site, address, size);
        }
    }

    /// Goes on with an atomic access within a word, once that needs a lock.
    #[inline(never)]
    fn update_atomic<const WRITE: bool>(&mut self, site: Site, address: usize, size: usize) {
        let (stamp, kind) = (self.clocks.stamp(), AccessKind::new(WRITE, true));
        let cell = Cell::new(stamp, kind, Bytes::first_of(address, address + size));
        let (log, calls, mut logged) = (&mut self.log, &mut self.calls, false);
        Word::at(address).access_heavily(cell, self.clocks.clock(), &mut self.shadow, || {
            if !std::mem::replace(&mut logged, true) {
                log_atomic::<WRITE>(log, calls, stamp.epoch(), site, address, size);
            }
        });
    }

    /// Goes on with an access after its first `done` bytes. Tells whether it has been `logged`, as it
    /// is unless the shadow stood for it. A copy for each kind lets the compiler fold the engine's
    /// tests of the kind.
    #[inline(never)]
    fn go_on<const WRITE: bool, const ATOMIC: bool>(
        &mut self,
        site: Site,
        bytes: Range<usize>,
        done: usize,
        mut logged: bool,
    ) -> bool {
        let kind = AccessKind::new(WRITE, ATOMIC);
        let access = Access {
            address: bytes.start,
            size: bytes.len(),
            action: action_of(kind),
        };
        let rest = bytes.start + done..bytes.end;
        shadow::access(rest, kind, &self.clocks, &mut self.shadow, || {
            if !std::mem::replace(&mut logged, true) {
                (self.log).long(self.clocks.stamp().epoch(), &mut self.calls, site, access);
            }
        });
        logged
    }

    /// Reports what the last access ran into. No object is locked.
    #[inline(always)]
    pub(crate) fn report_conflicts(
        &mut self,
        site: Site,
        address: usize,
        size: usize,
        action: Action,
    ) {
        if !self.shadow.conflicts.0.is_empty() {
            report::conflicts(
                self,
                site,
                Access {
                    address,
                    size,
                    action,
                },
            );
        }
    }
}
