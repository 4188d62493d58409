//! A thread's own free small blocks.

use std::collections::VecDeque;

use super::central::{BATCH_BYTES, CENTRAL};
use super::classes::Class;
use super::span::Block;

/// A thread's freed blocks rest until it has freed this many more bytes.
const QUARANTINE_BYTES: usize = 256 << 10;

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
        let own = &mut self.free[class.index()];
        CENTRAL.lock().give(class, count, own)?;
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
            CENTRAL.lock().take_back(own, own.len() / 2);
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
            for own in &mut self.free {
                central.take_back(own, own.len());
            }
        }
    }
}
