//! The free small blocks that all threads share, and the pages that they are cut from.

use std::ops::Range;

use racewarden_sys::arch::PAGE_BYTES;
use racewarden_sys::lock::Mutex;
use racewarden_sys::{pages, rank};

use crate::blocks::{Block, Class, Span};
use crate::{shadow, tags};

/// Spans are cut from arenas. An arena is aligned to its size, so it lies in one chunk of shadow.
pub(super) const ARENA_BYTES: usize = 4 << 20;

/// About this many bytes move between a thread and the central lists at a time.
pub(super) const BATCH_BYTES: usize = 16 << 10;

/// A class gives pages back to the kernel once it has this many bytes free.
const SPARE_BYTES: usize = 4 << 20;

/// The free blocks of one class.
struct Shelf {
    blocks: Vec<Block>,
    /// Spans that are all free, and whose pages the kernel has.
    idle: Vec<&'static Span>,
    /// How many bytes of idle spans have been needed again. That many more are kept from then on,
    /// so that a program which fills and empties its heap in turn pays for the pages once.
    wanted_bytes: usize,
    /// How many blocks were left when pages last went back.
    left: usize,
}

pub struct Central {
    shelves: [Shelf; Class::COUNT],
    /// The part of the latest arena that no span has.
    arena: Range<usize>,
}

pub static CENTRAL: Mutex<Central, { rank::SMALL_BLOCKS }> = Mutex::new(Central {
    shelves: [const {
        Shelf {
            blocks: Vec::new(),
            idle: Vec::new(),
            wanted_bytes: 0,
            left: 0,
        }
    }; Class::COUNT],
    arena: 0..0,
});

impl Central {
    /// Adds at least one block to `own`, and at most `count`. `None` if that takes a new arena.
    pub(super) fn give(&mut self, class: Class, count: usize, own: &mut Vec<Block>) -> Option<()> {
        let shelf = &mut self.shelves[class.index()];
        if shelf.blocks.is_empty() {
            let idle = shelf.idle.pop();
            shelf.wanted_bytes += idle.map_or(0, |span| span.pages().len());
            let span = idle.or_else(|| new_span(class, &mut self.arena))?;
            shelf.blocks.extend(span.blocks().rev());
        }
        own.extend(
            shelf
                .blocks
                .drain(shelf.blocks.len().saturating_sub(count)..),
        );
        shelf.left = shelf.left.min(shelf.blocks.len());
        Some(())
    }

    /// Goes on in a new arena, and gives a block. If another thread has just brought one too, the rest
    /// of that is left unused, which wastes only addresses.
    pub(super) fn take_from_new_arena(
        &mut self,
        class: Class,
        arena: Range<usize>,
    ) -> Option<Block> {
        self.arena = arena;
        let mut own = Vec::new();
        self.give(class, 1, &mut own)?;
        own.pop()
    }

    /// Takes the first `count` of `own`, which are all of one class.
    pub(super) fn take_back(&mut self, own: &mut Vec<Block>, count: usize) {
        let Some(class) = own.first().and_then(|block| block.span().class) else {
            return;
        };
        let shelf = &mut self.shelves[class.index()];
        shelf.blocks.extend(own.drain(..count));
        let is_due = shelf.blocks.len() > 2 * shelf.left;
        if is_due && shelf.blocks.len() * class.capacity() > SPARE_BYTES + shelf.wanted_bytes {
            shelf.return_pages();
        }
    }
}

fn new_span(class: Class, arena: &mut Range<usize>) -> Option<&'static Span> {
    let len = (8 * class.capacity())
        .max(BATCH_BYTES)
        .next_multiple_of(PAGE_BYTES);
    if arena.len() < len {
        return None;
    }
    let pages = arena.start..arena.start + len;
    arena.start = pages.end;
    shadow::mark_used(pages.clone());
    Some(Span::small(class, pages))
}

impl Shelf {
    /// The blocks' records stay, so a use after free is still caught.
    #[cold]
    fn return_pages(&mut self) {
        let mut blocks = std::mem::take(&mut self.blocks);
        blocks.sort_unstable_by_key(|block| std::ptr::from_ref(block.span()));
        let first_new = self.idle.len();
        for free in blocks.chunk_by(|a, b| std::ptr::eq(a.span(), b.span())) {
            match free[0].span() {
                span if span.count() == free.len() => self.idle.push(span),
                _ => self.blocks.extend(free),
            }
        }
        self.left = self.blocks.len();
        let new = &mut self.idle[first_new..];
        new.sort_unstable_by_key(|span| span.pages().start);
        for run in new.chunk_by(|a, b| a.pages().end == b.pages().start) {
            let bytes = run[0].pages().start..run[run.len() - 1].pages().end;
            shadow::discard(bytes.clone());
            tags::discard(bytes.clone());
            // SAFETY: every block there is free, and nobody can take one while the lock is held.
            unsafe { pages::discard(bytes) };
        }
    }
}
