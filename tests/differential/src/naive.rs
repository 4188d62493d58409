//! The naive detector: full vector clocks, and every access kept for good.
//!
//! It follows C++20 [intro.races], [atomics.order] and [atomics.fences], with the rules for locks and
//! the heap in `docs/checking.md`. Each access advances its thread's clock, and is compared with
//! every earlier access to any of its bytes.

use std::collections::{BTreeMap, BTreeSet};

use crate::program::{Block, MAX_BLOCKS, Order, Span, Thread};

/// How many accesses of each thread happen before some point.
#[derive(Clone, Debug, Default)]
pub struct Clock(Vec<u32>);

impl Clock {
    fn get(&self, thread: Thread) -> u32 {
        self.0.get(thread).copied().unwrap_or(0)
    }

    fn tick(&mut self, thread: Thread) -> u32 {
        self.0.resize(self.0.len().max(thread + 1), 0);
        self.0[thread] += 1;
        self.0[thread]
    }

    fn join(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        for (own, &other) in self.0.iter_mut().zip(&other.0) {
            *own = other.max(*own);
        }
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has_seen(&self, access: &Access) -> bool {
        self.get(access.thread) >= access.time
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    AtomicRead,
    AtomicWrite,
    /// An atomic read that the manual leaves open, so that a race with it may or may not be found.
    OptionalAtomicRead,
}

impl Kind {
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::AtomicWrite)
    }

    pub fn is_atomic(self) -> bool {
        !matches!(self, Self::Read | Self::Write)
    }

    pub fn conflicts_with(self, other: Self) -> bool {
        (self.writes() || other.writes()) && !(self.is_atomic() && other.is_atomic())
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// The index of the step that made it.
    pub step: usize,
    pub thread: Thread,
    time: u32,
    pub span: Span,
    pub kind: Kind,
}

/// What is wrong with a step.
#[derive(Clone, Debug)]
pub struct Fault {
    /// As the results file names it.
    pub kind: &'static str,
    /// The steps that a finding may name as the other party.
    pub earlier: BTreeSet<usize>,
    /// False if the fault lies only in memory that has had one before. A detector that keeps less
    /// than every access owes no more than the first race on each location.
    pub is_required: bool,
}

/// The faults of a program, by the index of the step.
pub type Faults = BTreeMap<usize, Fault>;

/// A fault excuses later ones in the aligned pieces of this size that its access touches.
const EXCUSED_BYTES: usize = 8;

#[derive(Clone, Default)]
struct ThreadClocks {
    now: Clock,
    /// `now` as it was at the last release fence.
    at_release_fence: Clock,
    /// What the next acquire fence acquires.
    for_acquire_fence: Clock,
}

/// An atomic object whose latest value is in some release sequence.
#[derive(Clone)]
struct Atomic {
    span: Span,
    released: Clock,
    /// A plain write has changed some of its bytes.
    is_torn: bool,
}

#[derive(Clone, Default)]
struct Memory {
    accesses: Vec<Access>,
    atomics: Vec<Atomic>,
    /// Where there has been a fault.
    excused: Vec<Span>,
}

pub struct Naive {
    threads: Vec<ThreadClocks>,
    blocks: Vec<Memory>,
    pub faults: Faults,
}

impl Naive {
    pub fn new() -> Self {
        Self {
            threads: vec![ThreadClocks::default()],
            blocks: vec![Memory::default(); MAX_BLOCKS],
            faults: Faults::new(),
        }
    }

    pub fn clock(&self, thread: Thread) -> &Clock {
        &self.threads[thread].now
    }

    pub fn accesses(&self, block: Block) -> &[Access] {
        &self.blocks[block].accesses
    }

    /// The accesses that one of `kind` to `span` races with, if it is made at `clock`.
    pub fn racing<'a>(
        &'a self,
        clock: &'a Clock,
        span: Span,
        kind: Kind,
    ) -> impl Iterator<Item = &'a Access> {
        self.accesses(span.block).iter().filter(move |earlier| {
            !clock.has_seen(earlier)
                && earlier.span.overlaps(span)
                && earlier.kind.conflicts_with(kind)
        })
    }

    pub fn has_had_fault(&self, span: Span) -> bool {
        let excused = &self.blocks[span.block].excused;
        excused.iter().any(|it| it.overlaps(span))
    }

    /// Whether some byte of both spans has had no fault.
    fn share_a_faultless_byte(&self, one: Span, other: Span) -> bool {
        let excused = &self.blocks[one.block].excused;
        let mut byte = one.offset.max(other.offset);
        while let Some(piece) = excused.iter().find(|it| it.bytes().contains(&byte)) {
            byte = piece.bytes().end;
        }
        byte < one.bytes().end.min(other.bytes().end)
    }

    fn add_fault(&mut self, step: usize, span: Span, fault: Fault) {
        let start = span.offset / EXCUSED_BYTES * EXCUSED_BYTES;
        let end = span.bytes().end.next_multiple_of(EXCUSED_BYTES);
        let piece = Span::new(span.block, start, end - start);
        self.blocks[span.block].excused.push(piece);
        let known = self.faults.entry(step).or_insert_with(|| fault.clone());
        known.earlier.extend(fault.earlier);
        known.is_required |= fault.is_required;
    }

    pub fn access(&mut self, step: usize, thread: Thread, span: Span, kind: Kind) {
        let (mut earlier, mut is_required) = (BTreeSet::new(), false);
        for other in self.racing(self.clock(thread), span, kind) {
            earlier.insert(other.step);
            is_required |= ![kind, other.kind].contains(&Kind::OptionalAtomicRead)
                && self.share_a_faultless_byte(span, other.span);
        }
        if !earlier.is_empty() {
            let kind = "data-race";
            self.add_fault(
                step,
                span,
                Fault {
                    kind,
                    earlier,
                    is_required,
                },
            );
        }
        let time = self.threads[thread].now.tick(thread);
        let memory = &mut self.blocks[span.block];
        memory.accesses.push(Access {
            step,
            thread,
            time,
            span,
            kind,
        });
        if kind == Kind::Write {
            // A plain write is no read-modify-write, so it ends every release sequence.
            memory.atomics.retain(|atomic| !span.covers(atomic.span));
            for atomic in &mut memory.atomics {
                atomic.is_torn |= span.overlaps(atomic.span);
            }
        }
    }

    /// A use or a second release of a block that the step `free` has released.
    pub fn misuse_freed(&mut self, step: usize, kind: &'static str, span: Span, free: usize) {
        let (earlier, is_required) = ([free].into(), true);
        self.add_fault(
            step,
            span,
            Fault {
                kind,
                earlier,
                is_required,
            },
        );
    }

    /// Whether the standard says what an atomic operation on `span` synchronises with. It does not
    /// after a race, or where accesses of other sizes have mixed with a release.
    pub fn is_defined(&self, span: Span) -> bool {
        let is_unrelated = |it: &Atomic| !it.span.overlaps(span) || it.span == span && !it.is_torn;
        !self.has_had_fault(span) && self.blocks[span.block].atomics.iter().all(is_unrelated)
    }

    /// What an acquiring load of `span` acquires.
    fn released(&self, span: Span) -> Clock {
        let atomics = &self.blocks[span.block].atomics;
        let atomic = atomics.iter().find(|it| it.span == span);
        atomic.map(|it| it.released.clone()).unwrap_or_default()
    }

    /// The clock that `thread` would have after a load of `span`.
    pub fn clock_after_load(&self, thread: Thread, span: Span, order: Order) -> Clock {
        let mut clock = self.clock(thread).clone();
        if order.acquires() {
            clock.join(&self.released(span));
        }
        clock
    }

    /// A load, or the reading half of a read-modify-write. It comes before the access.
    pub fn load(&mut self, thread: Thread, span: Span, order: Order) {
        let released = self.released(span);
        self.threads[thread].now = self.clock_after_load(thread, span, order);
        self.threads[thread].for_acquire_fence.join(&released);
    }

    /// A store ends the release sequences of its object. It comes after the access.
    pub fn store(&mut self, thread: Thread, span: Span, order: Order) {
        self.blocks[span.block].atomics.retain(|it| it.span != span);
        self.modify(thread, span, order);
    }

    /// The writing half of a read-modify-write continues them.
    pub fn modify(&mut self, thread: Thread, span: Span, order: Order) {
        let clocks = &self.threads[thread];
        let mut released = self.released(span);
        released.join(match order.releases() {
            true => &clocks.now,
            false => &clocks.at_release_fence,
        });
        if !released.is_empty() {
            let atomics = &mut self.blocks[span.block].atomics;
            atomics.retain(|it| it.span != span);
            atomics.push(Atomic {
                span,
                released,
                is_torn: false,
            });
        }
    }

    pub fn fence(&mut self, thread: Thread, order: Order) {
        let clocks = &mut self.threads[thread];
        if order.acquires() {
            clocks.now.join(&clocks.for_acquire_fence);
        }
        if order.releases() {
            clocks.at_release_fence = clocks.now.clone();
        }
    }

    pub fn acquire(&mut self, thread: Thread, released: &Clock) {
        self.threads[thread].now.join(released);
    }

    pub fn release(&self, thread: Thread, released: &mut Clock) {
        released.join(self.clock(thread));
    }

    pub fn create(&mut self, parent: Thread, child: Thread) {
        let count = self.threads.len().max(child + 1);
        self.threads.resize_with(count, ThreadClocks::default);
        self.threads[child].now = self.clock(parent).clone();
    }

    pub fn join(&mut self, joiner: Thread, ended: Thread) {
        self.acquire(joiner, &self.clock(ended).clone());
    }
}
