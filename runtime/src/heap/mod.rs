//! The program's heap.
//!
//! The runtime has an allocator of its own so that any address leads to its block at once, the
//! bookkeeping lies where a use after free cannot damage it, and a freed block rests for a while
//! before it is used again.
//!
//! Allocating counts as a write to the block, and so does freeing. Neither orders anything.

mod cache;
mod central;
mod classes;
mod large;
mod span;

use racewarden_engine::Stamp;
use racewarden_report::raw::Action;

pub(crate) use cache::Cache;
pub(crate) use central::CENTRAL;
pub(crate) use large::LARGE;
pub(crate) use span::{Block, Deed, Span};

use crate::record::{self, Op};
use crate::report;
use crate::shadow::{self, Afterwards, Conflict, Earlier};
use crate::stacks::{Site, StackId};
use crate::sys::modules::is_in_c_library;
use crate::thread::Thread;
use classes::Class;

/// What `malloc` promises.
pub(crate) const ALIGN: usize = 16;

/// A new block.
#[derive(Clone, Copy)]
pub(crate) struct Fresh {
    pub address: usize,
    /// Whether it is known to hold zeros.
    pub is_zero: bool,
}

impl Deed {
    /// For calls that come when no thread can be asked.
    const ANONYMOUS: Self = Self {
        stamp: Stamp::ORIGIN,
        stack: StackId::ROOT,
    };
}

impl Thread {
    #[inline(always)]
    fn deed(&mut self, site: Site) -> Deed {
        self.calls_unsafely(site);
        Deed {
            stamp: self.clocks.stamp(),
            stack: self.stack_id(site),
        }
    }

    /// Whether a heap call counts as a write. glibc passes its blocks around under its own locks.
    #[inline(always)]
    fn is_watched(&self, site: Site) -> bool {
        !self.ignores(site) && !is_in_c_library(site.pc)
    }
}

/// Allocates `size` bytes at a multiple of `align`, a power of two.
#[inline(always)]
pub(crate) fn allocate(site: Site, size: usize, align: usize) -> Option<Fresh> {
    let watched = Thread::try_with(|thread| {
        let (deed, watched) = (thread.deed(site), thread.is_watched(site));
        if watched {
            thread.last_allocation = deed.stamp;
        }
        let fresh = allocate_from(&mut thread.heap, size, align, deed, watched)?;
        if record::is_on()
            && let Some(block) = Block::holding(fresh.address)
        {
            thread.record_block(Op::Allocate, block, deed.stack, watched);
        }
        Some(fresh)
    });
    watched.unwrap_or_else(|| allocate_anonymously(size, align))
}

#[cold]
fn allocate_anonymously(size: usize, align: usize) -> Option<Fresh> {
    let fresh = allocate_from(&mut Cache::sparing(), size, align, Deed::ANONYMOUS, false)?;
    record::block(Op::Allocate, Block::holding(fresh.address)?);
    Some(fresh)
}

#[inline(always)]
fn allocate_from(
    cache: &mut Cache,
    size: usize,
    align: usize,
    deed: Deed,
    watched: bool,
) -> Option<Fresh> {
    let Some(class) = Class::small(size, align) else {
        return large::allocate(size, align, deed, watched);
    };
    let block = cache.take(class)?;
    block.set_live(size, deed, watched);
    shadow::claim(block.bytes(), deed.stamp);
    Some(Fresh {
        address: block.address(),
        is_zero: false,
    })
}

/// The block that starts at `address`, if that is in this heap. Ends the process, as glibc would, if the address is
/// elsewhere in the heap.
#[inline(always)]
pub(crate) fn block_starting_at(address: usize) -> Option<Block> {
    let span = shadow::Word::existing(address).and_then(shadow::Word::span)?;
    match span.block_at(address) {
        Some(block) if block.address() == address && block.was_allocated() => Some(block),
        _ => report::invalid_free(address),
    }
}

#[inline(always)]
pub(crate) fn free(site: Site, block: Block) {
    let watched = Thread::try_with(|thread| {
        let (birth, deed) = (block.birth(), thread.deed(site));
        let watched = thread.is_watched(site);
        thread.record_block(Op::Free, block, deed.stack, watched);
        if !block.set_freed(deed) {
            return report::double_free(thread, site, block);
        }
        let writer = watched.then_some(&thread.clocks);
        let born_unseen = writer.is_some_and(|clocks| !clocks.clock().has_seen(birth));
        shadow::release(block.bytes(), writer, afterwards(block), &mut thread.shadow);
        if born_unseen && !thread.shadow.conflicts.has_race() {
            let address = block.address();
            thread.shadow.conflicts.0.push(Conflict {
                address,
                with: Earlier::Allocation,
            });
        }
        thread.report_conflicts(site, block.address(), block.size(), Action::Free);
        rest(block, &mut thread.heap);
    });
    watched.unwrap_or_else(|| free_anonymously(block));
}

#[cold]
fn free_anonymously(block: Block) {
    if !block.set_freed(Deed::ANONYMOUS) {
        return;
    }
    record::block(Op::Free, block);
    shadow::release(
        block.bytes(),
        None,
        afterwards(block),
        &mut shadow::Local::default(),
    );
    rest(block, &mut Cache::sparing());
}

/// A small block's words say that they are freed. A large block's are left empty, since most may
/// never have been used, and an access to an empty word asks the block.
#[inline(always)]
fn afterwards(block: Block) -> Afterwards {
    match block.span().class {
        Some(_) => Afterwards::Freed,
        None if large::is_kept_in_memory(block.span()) => Afterwards::Clean,
        None => Afterwards::Gone,
    }
}

#[inline(always)]
fn rest(block: Block, cache: &mut Cache) {
    match block.span().class {
        Some(_) => cache.put(block),
        None => large::free(block.span()),
    }
}
