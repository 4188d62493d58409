//! The heap blocks, the threads' stacks and the descriptors of a recorded process.
//!
//! A freed block is kept until its addresses are used again.

use std::collections::BTreeMap;
use std::ops::Range;

use racewarden_engine::Lifetime;
use racewarden_recording::Event;

/// Who allocated or freed a block or opened a descriptor, and where.
#[derive(Clone, Copy)]
pub(super) struct HeapEvent {
    pub thread: u32,
    pub at: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Block {
    pub address: u64,
    pub size: u64,
    end: u64,
    /// How many allocations came before its own.
    serial: u64,
    pub lifetime: Lifetime,
    pub allocated: HeapEvent,
    pub freed: Option<HeapEvent>,
}

impl Block {
    /// Its bytes, with those past its size that belong to it.
    pub(super) fn bytes(&self) -> Range<u64> {
        self.address..self.end
    }
}

#[derive(Default)]
pub(super) struct Heap {
    blocks: BTreeMap<u64, Block>,
    allocations: u64,
    /// The end and the owner of each, by its start.
    stacks: BTreeMap<u64, (u64, u32)>,
    /// The number and the opening of each, by the address that stands for it.
    pub descriptors: BTreeMap<u64, (i32, Option<HeapEvent>)>,
}

/// The bytes of an event, with a block's slack.
pub(super) fn extent(event: &Event) -> Range<u64> {
    event.target..event.target + event.size + u64::from(event.slack)
}

fn heap_event(event: &Event) -> HeapEvent {
    HeapEvent {
        thread: event.thread,
        at: event.at,
    }
}

impl Heap {
    #[inline(always)]
    pub(super) fn has_blocks(&self) -> bool {
        !self.blocks.is_empty()
    }

    pub(super) fn holding(&self, address: u64) -> Option<&Block> {
        let (_, block) = self.blocks.range(..=address).next_back()?;
        (address < block.end).then_some(block)
    }

    pub(super) fn starting_at(&self, address: u64) -> Option<&Block> {
        self.blocks.get(&address)
    }

    /// A number that tells the block at `address` from every other, earlier or later.
    pub(super) fn serial_at(&self, address: u64) -> Option<u64> {
        self.holding(address).map(|block| block.serial)
    }

    pub(super) fn allocate(&mut self, event: &Event, lifetime: Lifetime) {
        let bytes = extent(event);
        self.drop_blocks(bytes.clone(), |_| true);
        let block = Block {
            address: bytes.start,
            size: event.size,
            end: bytes.end,
            serial: self.allocations,
            lifetime,
            allocated: heap_event(event),
            freed: None,
        };
        self.allocations += 1;
        self.blocks.insert(bytes.start, block);
    }

    pub(super) fn free(&mut self, event: &Event) {
        if let Some(block) = self.blocks.get_mut(&event.target) {
            (block.lifetime, block.freed) = (Lifetime::FREED, Some(heap_event(event)));
        }
    }

    /// A block that is in use stays, as when it becomes a thread's stack.
    pub(super) fn unmap(&mut self, bytes: Range<u64>) {
        self.drop_blocks(bytes.clone(), |it| it.freed.is_some());
        (self.stacks.extract_if(bytes, |_, _| true)).for_each(drop);
    }

    pub(super) fn add_stack(&mut self, event: &Event) {
        let bytes = extent(event);
        (self.stacks.extract_if(bytes.clone(), |_, _| true)).for_each(drop);
        self.stacks.insert(bytes.start, (bytes.end, event.thread));
    }

    pub(super) fn add_descriptor(&mut self, event: &Event) {
        let opened = (event.thread != Event::NOBODY).then(|| heap_event(event));
        (self.descriptors).insert(event.target, (event.size as i32, opened));
    }

    pub(super) fn stack_owner(&self, address: u64) -> Option<u32> {
        let (_, &(end, thread)) = self.stacks.range(..=address).next_back()?;
        (address < end).then_some(thread)
    }

    /// Drops the blocks that overlap `bytes` and pass `test`.
    fn drop_blocks(&mut self, bytes: Range<u64>, test: impl Fn(&Block) -> bool) {
        let start = self
            .holding(bytes.start)
            .map_or(bytes.start, |it| it.address);
        (self.blocks.extract_if(start..bytes.end, |_, it| test(it))).for_each(drop);
    }
}
