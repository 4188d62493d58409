//! Allocating and freeing. Each counts as a write to the block, and neither orders anything.

use racewarden_recording::Op;
use racewarden_store::blocks::{Block, HeapEvent};
use racewarden_store::heap::{self, HeapCache, Mapping, Vacant};
use racewarden_store::shadow::{self, Afterwards};
use racewarden_store::stacks::{Site, StackId};
use racewarden_store::trace::{self, block_event};
use racewarden_sys::modules::is_in_c_library;
use racewarden_sys::with_simd;

use crate::problem::{Operation, Problem, Target};
use crate::thread::Thread;
use crate::{conflicts, ignore, memory, objects, record};

/// A new block.
#[derive(Clone, Copy)]
pub struct Fresh {
    pub address: usize,
    /// Whether it is known to hold zeros.
    pub is_zero: bool,
}

/// The call at `site`, and whether it counts as a write. glibc passes its blocks around under its own
/// locks.
#[inline(always)]
fn heap_event(thread: &mut Thread, site: Site) -> (HeapEvent, bool) {
    let event = HeapEvent {
        epoch: thread.state.epoch(),
        stack: thread.stack_id(site),
    };
    (
        event,
        !ignore::skips(thread, site) && !is_in_c_library(site.pc),
    )
}

#[inline(always)]
fn take(
    cache: &mut HeapCache,
    size: usize,
    align: usize,
    event: HeapEvent,
    is_checked: bool,
) -> Option<(Block, Fresh)> {
    let Vacant { block, is_zero } = heap::take(cache, size, align).or_else(|| grow(size, align))?;
    block.set_live(size, event, is_checked);
    if !block.span().is_large() {
        let (bytes, epoch) = (block.bytes(), event.epoch);
        with_simd!(simd => shadow::claim(simd, bytes, epoch));
    }
    Some((
        block,
        Fresh {
            address: block.address(),
            is_zero,
        },
    ))
}

#[cold]
fn grow(size: usize, align: usize) -> Option<Vacant> {
    let mapping = Mapping::new(size, align)?;
    trace::forget(mapping.bytes());
    memory::clear_anonymously(mapping.bytes(), Afterwards::Clean);
    mapping.into_block()
}

/// Allocates `size` bytes at a multiple of `align`, a power of two.
#[inline(always)]
pub fn allocate(thread: &mut Thread, site: Site, size: usize, align: usize) -> Option<Fresh> {
    let (event, is_checked) = heap_event(thread, site);
    if is_checked {
        thread.last_allocation = event.epoch;
    }
    let (block, fresh) = take(&mut thread.heap, size, align, event, is_checked)?;
    objects::expect_at(&mut thread.caches, fresh.address);
    record::at(thread, event.stack, || {
        block_event(Op::Allocate, block, is_checked)
    });
    Some(fresh)
}

fn record_anonymously(op: Op, block: Block) {
    if trace::is_on() {
        trace::append(block_event(op, block, false), StackId::ROOT);
    }
}

/// Allocates for a call that comes when its thread cannot be asked.
#[cold]
pub fn allocate_anonymously(size: usize, align: usize) -> Option<Fresh> {
    let (block, fresh) = take(
        &mut HeapCache::sparing(),
        size,
        align,
        HeapEvent::ANONYMOUS,
        false,
    )?;
    record_anonymously(Op::Allocate, block);
    Some(fresh)
}

#[inline(always)]
pub fn free(thread: &mut Thread, site: Site, block: Block) {
    let (lifetime, (event, is_checked)) = (block.lifetime(), heap_event(thread, site));
    record::at(thread, event.stack, || {
        block_event(Op::Free, block, is_checked)
    });
    if !block.set_freed(event) {
        return double_free(thread, site, block);
    }
    memory::clear(
        thread,
        block.bytes(),
        is_checked.then_some(site),
        afterwards(block),
    );
    if is_checked {
        thread
            .conflicts
            .note_free(block.address(), lifetime, thread.state.clock());
        conflicts::queue(
            thread,
            site,
            Target {
                operation: Operation::Free,
                address: block.address(),
                size: block.size(),
            },
        );
    }
    heap::put(&mut thread.heap, block);
}

#[cold]
#[inline(never)]
fn double_free(thread: &mut Thread, site: Site, block: Block) {
    let stack = thread.fast().calls().at(site).collect();
    thread.queue(Problem::DoubleFree {
        stack,
        block: block.into(),
    });
}

/// Frees for a call that comes when its thread cannot be asked.
#[cold]
pub fn free_anonymously(block: Block) {
    if block.set_freed(HeapEvent::ANONYMOUS) {
        record_anonymously(Op::Free, block);
        memory::clear_anonymously(block.bytes(), afterwards(block));
        heap::put(&mut HeapCache::sparing(), block);
    }
}

/// A small block's words say that they are freed. A large block's are left empty, since most may
/// never have been used, and an access to an empty word asks the block.
#[inline(always)]
fn afterwards(block: Block) -> Afterwards {
    match block.span().is_large() {
        false => Afterwards::Freed,
        true if heap::is_kept_in_memory(block.span()) => Afterwards::Clean,
        true => Afterwards::Gone,
    }
}
