//! A thread's own free small blocks.

use std::collections::VecDeque;

use racewarden_sys::arch::prefetch_to_write;

use super::central::{BATCH_BYTES, CENTRAL};
use crate::blocks::{Block, Class};
use crate::shadow::Granule;

/// A thread's freed blocks stay in quarantine until it has freed this many more bytes.
const QUARANTINE_BYTES: usize = 256 << 10;

/// A block is fetched when this many are left before it in quarantine.
const PREFETCH_DISTANCE: usize = 4;

pub struct HeapCache {
    free: [Vec<Block>; Class::COUNT],
    /// Oldest first.
    quarantine: VecDeque<Block>,
    quarantined_bytes: usize,
    /// The most blocks to fetch at a time. It grows with use, so a short thread takes few.
    batch_limit: usize,
}

impl Default for HeapCache {
    fn default() -> Self {
        let mut cache = Self::sparing();
        cache.batch_limit = 4;
        cache
    }
}

impl HeapCache {
    /// A cache for a single call.
    pub fn sparing() -> Self {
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
            && let Some(oldest) = self.quarantine.pop_front()
        {
            self.quarantined_bytes -= oldest.capacity();
            self.make_available(oldest);
            // Quarantine is longer than the processor's caches remember.
            if let Some(&soon) = self.quarantine.get(PREFETCH_DISTANCE) {
                soon.prefetch_record();
                prefetch_to_write(soon.address());
                Granule::existing(soon.address())
                    .inspect(|granule| granule.prefetch_run(soon.capacity()));
            }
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

    /// Takes over the quarantined blocks of a thread that has ended.
    pub fn inherit(&mut self, ended: &mut Self) {
        ended.quarantine.drain(..).for_each(|block| self.put(block));
    }
}

impl Drop for HeapCache {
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
