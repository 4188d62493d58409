//! Runs of pages that hold blocks of one size, and what is known of each block.

use std::ops::Range;
use std::sync::atomic::Ordering::{self, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};

use racewarden_engine::Lifetime;
use racewarden_engine::time::Epoch;
use racewarden_sys::arch::PAGE_BYTES;

use super::classes::Class;
use crate::stacks::StackId;
use crate::tags;

/// An allocation or a release: who, when and where.
#[derive(Clone, Copy)]
pub struct HeapEvent {
    pub epoch: Epoch,
    pub stack: StackId,
}

impl HeapEvent {
    /// For a call that comes when its thread cannot be asked.
    pub const ANONYMOUS: Self = Self {
        epoch: Epoch::ORIGIN,
        stack: StackId::ROOT,
    };
}

// The low bits of `Record::allocated`, beside the epoch.
const CHECKED: u64 = 1 << 15;
const ALLOCATED: u64 = 1 << 14;
/// A small block's capacity less its size.
const SLACK: u64 = ALLOCATED - 1;

/// The low bit of `Record::freed`, beside the epoch.
const FREED: u64 = 1;

#[derive(Default)]
struct Record {
    allocated: AtomicU64,
    freed: AtomicU64,
    allocated_at: AtomicU32,
    freed_at: AtomicU32,
}

/// Never freed, so a stale pointer to one is safe to follow.
pub struct Span {
    /// `None` for one large block.
    pub(crate) class: Option<Class>,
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

    /// The span whose pages hold `address`.
    #[inline(always)]
    pub fn at(address: usize) -> Option<&'static Self> {
        let span = tags::of_existing_page(address)?.load(Ordering::Acquire);
        // SAFETY: only `occupy` sets the tag of a page, to a span, and spans are never freed.
        unsafe { span.cast::<Self>().as_ref() }
    }

    pub fn all() -> impl Iterator<Item = &'static Self> {
        // SAFETY: a link is null or a span, and spans are never freed.
        let follow = |link: &AtomicPtr<Self>| unsafe { link.load(Ordering::Acquire).as_ref() };
        std::iter::successors(follow(&NEWEST), move |span| follow(&span.older))
    }

    /// The sizes that were asked for, of its blocks that have not been freed.
    pub fn live_bytes(&'static self) -> usize {
        let is_live = |block: &Block| block.was_allocated() && block.freed().is_none();
        self.blocks().filter(is_live).map(Block::size).sum()
    }

    /// The length of its blocks, unless it is a large one that has been freed.
    pub fn held_bytes(&'static self) -> usize {
        match self.is_large() && self.first().freed().is_some() {
            true => 0,
            false => self.records.len() * self.capacity.load(Relaxed),
        }
    }

    /// Cuts `pages` into blocks.
    pub(crate) fn small(class: Class, pages: Range<usize>) -> &'static Self {
        let span = Self::new(Some(class), pages.len() / class.capacity());
        span.occupy(pages, class.capacity());
        span
    }

    /// A span for one large block, with no pages yet.
    pub(crate) fn large() -> &'static Self {
        Self::new(None, 1)
    }

    pub(crate) fn occupy(&'static self, pages: Range<usize>, capacity: usize) {
        self.start.store(pages.start, Relaxed);
        self.capacity.store(capacity, Relaxed);
        pages.step_by(PAGE_BYTES).for_each(|page| {
            tags::of_page(page).store(
                std::ptr::from_ref(self).cast_mut().cast(),
                Ordering::Release,
            )
        });
    }

    /// Undoes [`occupy`](Self::occupy), for a large block.
    pub(crate) fn vacate(&'static self) {
        self.first()
            .bytes()
            .step_by(PAGE_BYTES)
            .for_each(|page| tags::of_page(page).store(std::ptr::null_mut(), Ordering::Release));
    }

    #[inline(always)]
    pub fn is_large(&self) -> bool {
        self.class.is_none()
    }

    /// The pages of a span of small blocks.
    pub(crate) fn pages(&'static self) -> Range<usize> {
        let start = self.first().address();
        start..(start + self.count() * self.first().capacity()).next_multiple_of(PAGE_BYTES)
    }

    /// How many blocks it has.
    pub(crate) fn count(&self) -> usize {
        self.records.len()
    }

    pub(crate) fn blocks(&'static self) -> impl DoubleEndedIterator<Item = Block> {
        (0..self.records.len()).map(move |index| Block { span: self, index })
    }

    pub(crate) fn first(&'static self) -> Block {
        Block {
            span: self,
            index: 0,
        }
    }

    /// The block that holds `address`, which lies in the span's pages.
    #[inline(always)]
    pub fn block_at(&'static self, address: usize) -> Option<Block> {
        let offset = address.wrapping_sub(self.start.load(Relaxed));
        let index = offset.wrapping_mul(self.reciprocal) >> 32;
        (index < self.records.len()).then_some(Block { span: self, index })
    }

    /// What an access to `address` must come after.
    #[inline(always)]
    pub fn lifetime_at(&'static self, address: usize) -> Lifetime {
        self.block_at(address)
            .map_or(Lifetime::UNCHECKED, Block::lifetime)
    }
}

#[derive(Clone, Copy)]
pub struct Block {
    span: &'static Span,
    index: usize,
}

impl Block {
    /// The block that holds `address`, if it has ever been allocated.
    pub fn holding(address: usize) -> Option<Self> {
        Span::at(address)?
            .block_at(address)
            .filter(|block| block.was_allocated())
    }

    #[inline(always)]
    fn record(self) -> &'static Record {
        &self.span.records[self.index]
    }

    #[inline(always)]
    pub(crate) fn prefetch_record(self) {
        racewarden_sys::arch::prefetch_to_write(std::ptr::from_ref(self.record()).addr());
    }

    #[inline(always)]
    pub fn span(self) -> &'static Span {
        self.span
    }

    #[inline(always)]
    pub fn capacity(self) -> usize {
        self.span.capacity.load(Relaxed)
    }

    #[inline(always)]
    pub fn address(self) -> usize {
        self.span.start.load(Relaxed) + self.index * self.capacity()
    }

    /// All of its capacity.
    #[inline(always)]
    pub fn bytes(self) -> Range<usize> {
        let address = self.address();
        address..address + self.capacity()
    }

    /// The size that was asked for.
    #[inline(always)]
    pub fn size(self) -> usize {
        match self.span.class {
            Some(_) => self.capacity() - (self.record().allocated.load(Relaxed) & SLACK) as usize,
            None => self.span.large_size.load(Relaxed),
        }
    }

    #[inline(always)]
    pub fn was_allocated(self) -> bool {
        self.record().allocated.load(Relaxed) & ALLOCATED != 0
    }

    /// What an access to the block must come after.
    #[inline(always)]
    pub fn lifetime(self) -> Lifetime {
        let allocated = self.record().allocated.load(Relaxed);
        match (self.freed(), allocated & CHECKED) {
            (Some(_), _) => Lifetime::FREED,
            (None, 0) => Lifetime::UNCHECKED,
            (None, _) => Lifetime::since(Epoch::from_bits(allocated)),
        }
    }

    pub fn allocated(self) -> HeapEvent {
        let record = self.record();
        HeapEvent {
            epoch: Epoch::from_bits(record.allocated.load(Relaxed)),
            stack: StackId(record.allocated_at.load(Relaxed)),
        }
    }

    #[inline(always)]
    pub fn freed(self) -> Option<HeapEvent> {
        let freed = self.record().freed.load(Relaxed);
        (freed != 0).then(|| HeapEvent {
            epoch: Epoch::from_bits(freed),
            stack: StackId(self.record().freed_at.load(Relaxed)),
        })
    }

    #[inline(always)]
    pub fn set_live(self, size: usize, event: HeapEvent, is_checked: bool) {
        let mut bits = event.epoch.to_bits() | ALLOCATED | if is_checked { CHECKED } else { 0 };
        match self.span.class {
            Some(_) => bits |= (self.capacity() - size) as u64,
            None => self.span.large_size.store(size, Relaxed),
        }
        let record = self.record();
        record.allocated.store(bits, Relaxed);
        record.allocated_at.store(event.stack.0, Relaxed);
        record.freed.store(0, Relaxed);
    }

    /// Tells whether the block was live. Of two threads that free it at once, one is told no.
    #[inline(always)]
    pub fn set_freed(self, event: HeapEvent) -> bool {
        let record = self.record();
        let was_live = record
            .freed
            .compare_exchange(0, event.epoch.to_bits() | FREED, Relaxed, Relaxed)
            .is_ok();
        if was_live {
            record.freed_at.store(event.stack.0, Relaxed);
        }
        was_live
    }
}
