//! Feeds the engine's lockset analysis. Nothing is kept here while that is off.

use std::ops::Range;

use racewarden_engine::lockset::{LockSet, Violations};
use racewarden_engine::{AccessKind, Bytes, Cell, WORD_BYTES};
use racewarden_store::map::pieces;
use racewarden_store::shadow;
use racewarden_store::stacks::Site;
use racewarden_store::sync::SyncVar;
use racewarden_sys::options;

use crate::problem::{Operation, Opponent, Target};
use crate::tables::LocksetRecord;
use crate::thread::{Caches, Thread};
use crate::{benign, conflicts};

/// How many of a thread's recent sets of locks are kept for use again.
const RECENT_SETS: usize = 256;

/// Checks a plain access, if the analysis is on. One that is a data race is only remembered.
#[inline(always)]
pub(crate) fn check<const WRITE: bool>(thread: &mut Thread, site: Site, bytes: Range<usize>) {
    let (calls, held) = (thread.fast().calls(), thread.state.held());
    let Some(clocks) = thread.state.lockset_clocks() else {
        return;
    };
    let Caches {
        locksets,
        lockset_records,
        depot,
        ..
    } = &mut thread.caches;
    if locksets.is_empty() {
        locksets.resize_with(RECENT_SETS, Default::default);
    }
    let (digest, locks) = &mut locksets[held.digest() as usize % RECENT_SETS];
    if *digest != held.digest() {
        std::hint::cold_path();
        (*digest, *locks) = (held.digest(), LockSet::of(held));
    }
    let (kind, mut stack, mut violations) =
        (AccessKind::new(WRITE, false), None, Violations::default());
    for piece in pieces(bytes.clone(), WORD_BYTES) {
        let (word, bytes) = (
            piece.start / WORD_BYTES * WORD_BYTES,
            Bytes::first_of(piece.start, piece.end),
        );
        let cell = Cell::new(clocks.epoch(), kind, bytes);
        let mut record =
            SyncVar::try_lock(word).unwrap_or_else(|| SyncVar::lock(word, lockset_records));
        let stack = || *stack.get_or_insert_with(|| depot.intern(calls, site));
        record
            .0
            .access(cell, locks, clocks.clock(), stack, |earlier| {
                if !benign::covers(word, earlier.cell.overlap(cell)) {
                    violations.note(word, cell, earlier);
                }
            });
    }
    if !violations.is_empty() && thread.conflicts.is_empty() {
        let target = Target {
            operation: Operation::Access(kind),
            address: bytes.start,
            size: bytes.len(),
        };
        let opponents = violations
            .take()
            .into_iter()
            .map(|(address, earlier)| Opponent::Unguarded(address, earlier));
        conflicts::queue_opponents(thread, site, target, opponents.collect());
    }
}

/// Forgets whole words. It comes before their shadow is cleared.
#[inline(always)]
pub(crate) fn forget(caches: &mut Caches, words: Range<usize>) {
    #[cold]
    fn remove(caches: &mut Caches, words: Range<usize>) {
        for page in shadow::used_pages(words) {
            SyncVar::remove_range(page, &mut caches.lockset_records, |_, record| {
                *record = LocksetRecord::default()
            });
        }
    }
    if options::get().lockset {
        remove(caches, words);
    }
}
