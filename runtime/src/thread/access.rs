//! Accesses of any length and kind, made by a busy thread.

use std::ops::Range;

use racewarden_engine::{AccessKind, Bytes, Cell, WORD_BYTES};
use racewarden_report::raw::Action;

use super::Thread;
use crate::history::{Access, action_of};
use crate::shadow::{self, Word};
use crate::stacks::Site;
use crate::{record, report};

impl Thread {
    /// Whether what the call at `site` does to memory goes unchecked.
    #[inline(always)]
    pub(crate) fn ignores(&self, site: Site) -> bool {
        self.ignoring != 0 || crate::callers::is_ignored(site)
    }

    /// Checks and remembers a plain read of any length.
    #[inline(never)]
    pub(crate) fn read(&mut self, site: Site, address: usize, size: usize) {
        self.plain_access::<false>(site, address, size);
    }

    /// Checks and remembers a plain write of any length.
    #[inline(never)]
    pub(crate) fn write(&mut self, site: Site, address: usize, size: usize) {
        self.plain_access::<true>(site, address, size);
    }

    #[inline(always)]
    fn plain_access<const WRITE: bool>(&mut self, site: Site, address: usize, size: usize) {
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
        if done < size || logged && !self.log.serves_leaves() {
            let bytes = shadow::mappable(address, size);
            if self.go_on::<WRITE, false>(site, bytes, done, logged)
                && self.locks.unlocked.is_some()
            {
                self.check_locksets(site, address, size, kind);
            }
        }
        self.report_conflicts(site, address, size, access.action);
    }

    /// Checks and remembers the access of an atomic operation, and keeps its conflicts for
    /// [`report_conflicts`](Self::report_conflicts).
    #[inline(always)]
    pub(super) fn atomic_access<const WRITE: bool>(
        &mut self,
        site: Site,
        address: usize,
        size: usize,
    ) {
        if self.ignores(site) {
            return;
        }
        let kind = AccessKind::new(WRITE, true);
        let is_short = address % WORD_BYTES + size <= WORD_BYTES;
        let Some(word) = Word::existing(address).filter(|_| is_short && !record::is_on()) else {
            self.go_on::<WRITE, true>(site, shadow::mappable(address, size), 0, false);
            return;
        };
        let stamp = self.clocks.stamp();
        let cell = Cell::new(stamp, kind, Bytes::first_of(address, address + size));
        let access = Access {
            address,
            size,
            action: action_of(kind),
        };
        let (log, calls) = (&mut self.log, &mut self.calls);
        let is_done = word.try_lightly(
            cell,
            self.clocks.clock(),
            &mut self.shadow,
            #[inline(always)]
            move || log.long(stamp.epoch(), calls, site, access),
        );
        if !is_done {
            self.go_on::<WRITE, true>(site, address..address + size, 0, false);
        }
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
        if logged && record::is_on() {
            self.record_access(site, bytes, kind);
        }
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
