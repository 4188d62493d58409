//! Blocks, and accesses to their bytes.

use super::objects::ObjectState;
use super::{Machine, Status, data_accesses, require};
use crate::naive::Kind;
use crate::program::{
    Block, CasHook, Hook, Op, Outcome, PAGE_BYTES, STACK_BYTES, STATIC_BYTES, Source, Span, Thread,
};

/// By the manual, a freed block of any size rests while this much more is freed.
const RESTING_BYTES: usize = 96 << 10;

#[derive(Clone)]
pub(super) struct BlockState {
    pub size: usize,
    source: Source,
    owner: Thread,
    pub contents: Contents,
    freed: Option<Freed>,
}

/// A block never holds both data and an object, so it does not matter which of an object's bytes
/// count as used.
#[derive(Clone)]
pub(super) enum Contents {
    Nothing,
    Data,
    /// `None` once it has been destroyed.
    Object(Option<ObjectState>),
}

#[derive(Clone, Copy)]
struct Freed {
    step: usize,
    /// How much had been freed by then.
    total: usize,
}

impl BlockState {
    pub(super) fn is_on_stack(&self) -> bool {
        self.source == Source::Stack
    }

    fn is_heap(&self) -> bool {
        matches!(self.source, Source::Malloc | Source::Calloc)
    }
}

impl Machine {
    pub(super) fn live_block(&self, block: Block) -> Option<&BlockState> {
        let state = self.blocks.get(block)?.as_ref()?;
        let has_lost_stack =
            state.is_on_stack() && self.threads[state.owner].status == Status::Ended;
        (state.freed.is_none() && !has_lost_stack).then_some(state)
    }

    /// Where a block is from, if it is still there.
    pub fn source(&self, block: Block) -> Option<Source> {
        Some(self.live_block(block)?.source)
    }

    pub(super) fn set_contents(&mut self, block: Block, contents: Contents) {
        if let Some(state) = &mut self.blocks[block] {
            state.contents = contents;
        }
    }

    /// The step that freed `block`, if the heap cannot have handed its memory out again.
    fn resting_since(&self, block: Block) -> Option<usize> {
        let state = self.blocks.get(block)?.as_ref()?;
        let freed = state.freed.filter(|_| state.is_heap())?;
        (self.freed_bytes - freed.total <= RESTING_BYTES).then_some(freed.step)
    }

    fn is_in_bounds(&self, span: Span) -> bool {
        span.size > 0 && self.whole(span.block).is_some_and(|all| all.covers(span))
    }

    fn is_data(&self, span: Span) -> bool {
        let holds_no_object = |it: &BlockState| !matches!(it.contents, Contents::Object(_));
        self.is_in_bounds(span) && self.live_block(span.block).is_some_and(holds_no_object)
    }

    fn access_data(&mut self, thread: Thread, op: Op) {
        for (span, kind) in data_accesses(op) {
            self.set_contents(span.block, Contents::Data);
            self.naive.access(self.now(), thread, span, kind);
        }
    }

    pub(super) fn plain_access(&mut self, thread: Thread, op: Op) -> Option<()> {
        if let Op::Read(span, hook) | Op::Write(span, hook) = op {
            require(hook == Hook::Range || span.size.is_power_of_two() && span.size <= 16)?;
            // The hooks touch no memory, so they cannot damage a freed block.
            if let Some(free) = self.resting_since(span.block) {
                require(self.is_in_bounds(span))?;
                self.naive
                    .misuse_freed(self.now(), "use-after-free", span, free);
                return Some(());
            }
        }
        require(
            data_accesses(op)
                .iter()
                .all(|&(span, _)| self.is_data(span)),
        )?;
        self.access_data(thread, op);
        Some(())
    }

    pub(super) fn atomic_access(&mut self, thread: Thread, span: Span, op: Op) -> Option<()> {
        require(self.is_data(span) && self.naive.is_defined(span))?;
        require(span.size.is_power_of_two() && span.size <= 16)?;
        require(span.offset.is_multiple_of(span.size))?;
        // That hook takes an argument on the stack, which the interpreter's call sites cannot pass on.
        require(!(span.size == 16 && matches!(op, Op::Cas(_, CasHook::Value, ..))))?;
        match op {
            Op::Load(_, order) | Op::Cas(.., order, Outcome::Fails) => {
                self.naive.load(thread, span, order);
                self.access_data(thread, op);
            }
            Op::Store(_, order) => {
                self.access_data(thread, op);
                self.naive.store(thread, span, order);
            }
            Op::Rmw(_, _, order) | Op::Cas(_, _, order, ..) => {
                self.naive.load(thread, span, order);
                self.access_data(thread, op);
                self.naive.modify(thread, span, order);
            }
            _ => return None,
        }
        Some(())
    }

    pub(super) fn allocate(
        &mut self,
        owner: Thread,
        block: Block,
        size: usize,
        source: Source,
    ) -> Option<()> {
        require(size > 0 && self.blocks.get(block)?.is_none())?;
        let written = match source {
            Source::Static => {
                let total = self.static_bytes + size.next_multiple_of(PAGE_BYTES);
                require(total <= STATIC_BYTES)?;
                self.static_bytes = total;
                0
            }
            Source::Stack => {
                require(size <= STACK_BYTES && !self.threads[owner].has_stack_block)?;
                self.threads[owner].has_stack_block = true;
                0
            }
            Source::Malloc | Source::Calloc => size,
            Source::Mmap => size.min(PAGE_BYTES),
        };
        if written > 0 {
            let span = Span::new(block, 0, written);
            self.naive.access(self.now(), owner, span, Kind::Write);
        }
        let (contents, freed) = (Contents::Nothing, None);
        self.blocks[block] = Some(BlockState {
            size,
            source,
            owner,
            contents,
            freed,
        });
        Some(())
    }

    pub(super) fn reallocate(
        &mut self,
        thread: Thread,
        old: Block,
        new: Block,
        size: usize,
    ) -> Option<()> {
        require(self.is_data(self.whole(old)?) && self.live_block(old)?.is_heap())?;
        self.allocate(thread, new, size, Source::Malloc)?;
        self.free(thread, old)
    }

    pub(super) fn free(&mut self, thread: Thread, block: Block) -> Option<()> {
        let (step, whole) = (self.now(), self.whole(block)?);
        if let Some(free) = self.resting_since(block) {
            self.naive.misuse_freed(step, "double-free", whole, free);
            return Some(());
        }
        let state = self.live_block(block)?;
        require(state.is_heap() || state.source == Source::Mmap)?;
        require(!matches!(&state.contents, Contents::Object(Some(it)) if it.is_in_use()))?;
        self.naive.access(step, thread, whole, Kind::Write);
        // The heap rounds sizes up.
        self.freed_bytes += 2 * whole.size + 64;
        let total = self.freed_bytes;
        self.blocks[block].as_mut()?.freed = Some(Freed { step, total });
        Some(())
    }
}
