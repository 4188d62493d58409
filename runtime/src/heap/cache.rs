//! Free small blocks: each thread's own, and those that all share.

use std::collections::VecDeque;
use std::ops::Range;

use super::classes::Class;
use super::span::{Block, Span};
use crate::arch::PAGE_BYTES;
use crate::shadow;
use crate::sys::lock::Mutex;
use crate::sys::pages;

/// A thread's freed blocks rest until it has freed this many more bytes.
const QUARANTINE_BYTES: usize = 256 << 10;

/// Spans are cut from arenas. An arena is aligned to its size, so it lies in one chunk of shadow.
const ARENA_BYTES: usize = 4 << 20;

/// About this many bytes move between a thread and the central lists at a time.
const BATCH_BYTES: usize = 16 << 10;

pub(crate) struct Central {
    free: [Vec<Block>; Class::COUNT],
    /// The part of the latest arena that no span has.
    arena: Range<usize>,
}

pub(crate) static CENTRAL: Mutex<Central> = Mutex::new(Central {
    free: [const { Vec::new() }; Class::COUNT],
    arena: 0..0,
});

impl Central {
    fn add_span(&mut self, class: Class) -> Option<()> {
        let len = (8 * class.capacity())
            .max(BATCH_BYTES)
            .next_multiple_of(PAGE_BYTES);
        if self.arena.len() < len {
            let start = pages::map(ARENA_BYTES, ARENA_BYTES)?;
            self.arena = start..start + ARENA_BYTES;
            shadow::forget(self.arena.clone(), &mut shadow::Local::default());
        }
        let pages = self.arena.start..self.arena.start + len;
        self.arena.start = pages.end;
        shadow::mark_used(pages.clone());
        self.free[class.index()].extend(Span::small(class, pages).blocks().rev());
        Some(())
    }
}

pub(crate) struct Cache {
    free: [Vec<Block>; Class::COUNT],
    /// Oldest first.
    quarantine: VecDeque<Block>,
    quarantined_bytes: usize,
    /// The most blocks to fetch at a time. It grows with use, so a short thread takes few.
    batch_limit: usize,
}

impl Default for Cache {
    fn default() -> Self {
        let mut cache = Self::sparing();
        cache.batch_limit = 4;
        cache
    }
}

impl Cache {
    /// A cache for a single call.
    pub(super) fn sparing() -> Self {
        Self {
            free: [const { Vec::new() }; Class::COUNT],
            quarantine: VecDeque::new(),
            quarantined_bytes: 0,
            batch_limit: 1,
        }
    }

    #[inline(always)]
    pub(super) fn take(&mut self, class: Class) -> Option<Block> {
        self.free[class.index()]
            .pop()
            .or_else(|| self.refill(class))
    }

    #[cold]
    fn refill(&mut self, class: Class) -> Option<Block> {
        let count = (BATCH_BYTES / class.capacity())
            .clamp(2, 128)
            .min(self.batch_limit);
        self.batch_limit = self.batch_limit.saturating_add(self.batch_limit / 4);
        let mut central = CENTRAL.lock();
        if central.free[class.index()].is_empty() {
            central.add_span(class)?;
        }
        let shared = &mut central.free[class.index()];
        let own = &mut self.free[class.index()];
        own.extend(shared.drain(shared.len().saturating_sub(count)..));
        own.pop()
    }

    /// Takes in a freed small block.
    #[inline(always)]
    pub(super) fn put(&mut self, block: Block) {
        self.quarantine.push_back(block);
        self.quarantined_bytes += block.capacity();
        while self.quarantined_bytes > QUARANTINE_BYTES
            && let Some(rested) = self.quarantine.pop_front()
        {
            self.quarantined_bytes -= rested.capacity();
            self.make_available(rested);
        }
    }

    #[inline(always)]
    fn make_available(&mut self, block: Block) {
        let Some(class) = block.span().class else {
            return;
        };
        let own = &mut self.free[class.index()];
        own.push(block);
        if own.len() > 16 && own.len() * block.capacity() > 4 * BATCH_BYTES {
            CENTRAL.lock().free[class.index()].extend(own.drain(..own.len() / 2));
        }
    }

    /// Takes over the resting blocks of a thread that has ended.
    pub(crate) fn inherit(&mut self, ended: &mut Self) {
        ended.quarantine.drain(..).for_each(|block| self.put(block));
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        while let Some(block) = self.quarantine.pop_front() {
            self.make_available(block);
        }
        if self.free.iter().any(|own| !own.is_empty()) {
            let mut central = CENTRAL.lock();
            for (shared, own) in central.free.iter_mut().zip(&mut self.free) {
                shared.append(own);
            }
        }
    }
}
