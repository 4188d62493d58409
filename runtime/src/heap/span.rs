//! Runs of pages that hold blocks of one size, and what is known of each block.

use std::ops::Range;
use std::sync::atomic::{
    AtomicPtr, AtomicU32, AtomicU64, AtomicUsize,
    Ordering::{self, Relaxed},
};

use racewarden_engine::Stamp;

use super::classes::Class;
use crate::arch::PAGE_BYTES;
use crate::shadow::Word;
use crate::stacks::StackId;

/// An allocation or a release: who, when and where.
#[derive(Clone, Copy)]
pub(crate) struct Deed {
    pub stamp: Stamp,
    pub stack: StackId,
}

// The low bits of `Record::allocated`, beside the stamp.
const WATCHED: u64 = 1 << 15;
const ALLOCATED: u64 = 1 << 14;
/// A small block's capacity less its size.
const SLACK: u64 = ALLOCATED - 1;

/// The low bit of `Record::freed`, beside the stamp.
const FREED: u64 = 1;

#[derive(Default)]
struct Record {
    allocated: AtomicU64,
    freed: AtomicU64,
    allocated_at: AtomicU32,
    freed_at: AtomicU32,
}

/// Never freed, so a stale pointer to one is safe to follow.
pub(crate) struct Span {
    /// `None` for one large block.
    pub(super) class: Option<Class>,
    start: AtomicUsize,
    /// The length of each block.
    capacity: AtomicUsize,
    /// 2^32 / `capacity`, rounded up; 0 for a large block.
    reciprocal: usize,
    /// The size that was asked for, of a large block.
    large_size: AtomicUsize,
    records: Box<[Record]>,
    /// The span that was made before it.
    older: AtomicPtr<Span>,
}

static NEWEST: AtomicPtr<Span> = AtomicPtr::new(std::ptr::null_mut());

impl Span {
    fn new(class: Option<Class>, count: usize) -> &'static Self {
        let span: &Self = Box::leak(Box::new(Self {
            class,
            start: AtomicUsize::new(0),
            capacity: AtomicUsize::new(0),
            reciprocal: class.map_or(0, |class| (1usize << 32).div_ceil(class.capacity())),
            large_size: AtomicUsize::new(0),
            records: (0..count).map(|_| Record::default()).collect(),
            older: AtomicPtr::default(),
        }));
        NEWEST.update(Ordering::AcqRel, Ordering::Acquire, |older| {
            span.older.store(older, Relaxed);
            std::ptr::from_ref(span).cast_mut()
        });
        span
    }

    pub(crate) fn all() -> impl Iterator<Item = &'static Self> {
        // SAFETY: a link is null or a span, and spans are never freed.
        let follow = |link: &AtomicPtr<Self>| unsafe { link.load(Ordering::Acquire).as_ref() };
        std::iter::successors(follow(&NEWEST), move |span| follow(&span.older))
    }

    /// The sizes that were asked for, of its blocks that have not been freed.
    pub(crate) fn live_bytes(&'static self) -> usize {
        let is_live = |block: &Block| block.was_allocated() && block.freed().is_none();
        self.blocks().filter(is_live).map(Block::size).sum()
    }

    /// The length of its blocks, unless it is a large one that has been freed.
    pub(crate) fn held_bytes(&'static self) -> usize {
        match self.is_large() && self.first().freed().is_some() {
            true => 0,
            false => self.records.len() * self.capacity.load(Relaxed),
        }
    }

    /// Cuts `pages` into blocks.
    pub(super) fn small(class: Class, pages: Range<usize>) -> &'static Self {
        let span = Self::new(Some(class), pages.len() / class.capacity());
        span.occupy(pages, class.capacity());
        span
    }

    /// A span for one large block, with no pages yet.
    pub(super) fn large() -> &'static Self {
        Self::new(None, 1)
    }

    pub(super) fn occupy(&'static self, pages: Range<usize>, capacity: usize) {
        self.start.store(pages.start, Relaxed);
        self.capacity.store(capacity, Relaxed);
        pages
            .step_by(PAGE_BYTES)
            .for_each(|page| Word::at(page).set_span(Some(self)));
    }

    /// Undoes [`occupy`](Self::occupy), for a large block.
    pub(super) fn vacate(&'static self) {
        self.first()
            .bytes()
            .step_by(PAGE_BYTES)
            .for_each(|page| Word::at(page).set_span(None));
    }

    pub(crate) fn is_large(&self) -> bool {
        self.class.is_none()
    }

    /// The pages of a span of small blocks.
    pub(super) fn pages(&'static self) -> Range<usize> {
        let start = self.first().address();
        start..(start + self.count() * self.first().capacity()).next_multiple_of(PAGE_BYTES)
    }

    /// How many blocks it has.
    pub(super) fn count(&self) -> usize {
        self.records.len()
    }

    pub(super) fn blocks(&'static self) -> impl DoubleEndedIterator<Item = Block> {
        (0..self.records.len()).map(move |index| Block { span: self, index })
    }

    pub(super) fn first(&'static self) -> Block {
        Block {
            span: self,
            index: 0,
        }
    }

    /// The block that holds `address`, which lies in the span's pages.
    #[inline(always)]
    pub(crate) fn block_at(&'static self, address: usize) -> Option<Block> {
        let offset = address.wrapping_sub(self.start.load(Relaxed));
        let index = offset.wrapping_mul(self.reciprocal) >> 32;
        (index < self.records.len()).then_some(Block { span: self, index })
    }

    /// What an access to `address` must come after. [`Stamp::NEVER`] in a freed block.
    #[inline(always)]
    pub(crate) fn birth_at(&'static self, address: usize) -> Stamp {
        match self.block_at(address) {
            Some(block) if block.freed().is_some() => Stamp::NEVER,
            Some(block) => block.birth(),
            None => Stamp::ORIGIN,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Block {
    span: &'static Span,
    index: usize,
}

impl Block {
    /// The block that holds `address`, if it has ever been allocated.
    pub(crate) fn holding(address: usize) -> Option<Self> {
        Word::existing(address)?
            .span()?
            .block_at(address)
            .filter(|block| block.was_allocated())
    }

    #[inline(always)]
    fn record(self) -> &'static Record {
        &self.span.records[self.index]
    }

    #[inline(always)]
    pub(super) fn span(self) -> &'static Span {
        self.span
    }

    #[inline(always)]
    pub(crate) fn capacity(self) -> usize {
        self.span.capacity.load(Relaxed)
    }

    #[inline(always)]
    pub(crate) fn address(self) -> usize {
        self.span.start.load(Relaxed) + self.index * self.capacity()
    }

    /// All of its capacity.
    #[inline(always)]
    pub(super) fn bytes(self) -> Range<usize> {
        let address = self.address();
        address..address + self.capacity()
    }

    /// The size that was asked for.
    #[inline(always)]
    pub(crate) fn size(self) -> usize {
        match self.span.class {
            Some(_) => self.capacity() - (self.record().allocated.load(Relaxed) & SLACK) as usize,
            None => self.span.large_size.load(Relaxed),
        }
    }

    #[inline(always)]
    pub(super) fn was_allocated(self) -> bool {
        self.record().allocated.load(Relaxed) & ALLOCATED != 0
    }

    /// The stamp of its allocation, if that counts as a write.
    #[inline(always)]
    pub(super) fn birth(self) -> Stamp {
        let allocated = self.record().allocated.load(Relaxed);
        if allocated & WATCHED != 0 {
            Stamp::from_bits(allocated)
        } else {
            Stamp::ORIGIN
        }
    }

    pub(crate) fn allocated(self) -> Deed {
        let record = self.record();
        Deed {
            stamp: Stamp::from_bits(record.allocated.load(Relaxed)),
            stack: StackId(record.allocated_at.load(Relaxed)),
        }
    }

    #[inline(always)]
    pub(crate) fn freed(self) -> Option<Deed> {
        let freed = self.record().freed.load(Relaxed);
        (freed != 0).then(|| Deed {
            stamp: Stamp::from_bits(freed),
            stack: StackId(self.record().freed_at.load(Relaxed)),
        })
    }

    #[inline(always)]
    pub(super) fn set_live(self, size: usize, deed: Deed, watched: bool) {
        let mut bits = deed.stamp.to_bits() | ALLOCATED | if watched { WATCHED } else { 0 };
        match self.span.class {
            Some(_) => bits |= (self.capacity() - size) as u64,
            None => self.span.large_size.store(size, Relaxed),
        }
        let record = self.record();
        record.allocated.store(bits, Relaxed);
        record.allocated_at.store(deed.stack.0, Relaxed);
        record.freed.store(0, Relaxed);
    }

    /// Tells whether the block was live. Of two threads that free it at once, one is told no.
    #[inline(always)]
    pub(super) fn set_freed(self, deed: Deed) -> bool {
        let record = self.record();
        let was_live = record
            .freed
            .compare_exchange(0, deed.stamp.to_bits() | FREED, Relaxed, Relaxed)
            .is_ok();
        if was_live {
            record.freed_at.store(deed.stack.0, Relaxed);
        }
        was_live
    }
}
