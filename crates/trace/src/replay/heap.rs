//! The heap blocks, the threads' stacks and the descriptors of a recorded process.
//!
//! Allocating counts as a write to the block, and so does freeing. A freed block is kept until its
//! addresses are used again.

use std::collections::BTreeMap;
use std::ops::Range;

use racewarden_engine::VectorClock;
use racewarden_engine::time::Epoch;
use racewarden_recording::{Event, Flags, Op};

use super::Replay;
use super::memory::Earlier;
use crate::names::Names;

/// An allocation or a release: who, and where.
#[derive(Clone, Copy)]
pub(super) struct Deed {
    pub thread: u32,
    pub at: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Block {
    pub address: u64,
    pub size: u64,
    end: u64,
    /// What an access must come after.
    birth: Epoch,
    pub allocated: Deed,
    pub freed: Option<Deed>,
}

#[derive(Default)]
pub(super) struct Heap {
    blocks: BTreeMap<u64, Block>,
    /// The end and the owner of each, by its start.
    stacks: BTreeMap<u64, (u64, u32)>,
    /// The number and the opening of each, by the address that stands for it.
    pub descriptors: BTreeMap<u64, (i32, Option<Deed>)>,
}

fn extent(event: &Event) -> Range<u64> {
    event.target..event.target + event.size + u64::from(event.slack)
}

fn deed(event: &Event) -> Deed {
    Deed {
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

    /// What stands against an access to `address` by a thread at `clock`.
    pub(super) fn fault(&self, address: u64, clock: &VectorClock) -> Option<Earlier> {
        match self.holding(address)? {
            Block { freed: Some(_), .. } => Some(Earlier::Free),
            block => (!block.birth.happens_before(clock)).then_some(Earlier::Allocation),
        }
    }

    pub(super) fn add_stack(&mut self, event: &Event) {
        let bytes = extent(event);
        (self.stacks.extract_if(bytes.clone(), |_, _| true)).for_each(drop);
        self.stacks.insert(bytes.start, (bytes.end, event.thread));
    }

    pub(super) fn add_descriptor(&mut self, event: &Event) {
        let opened = (event.thread != Event::NOBODY).then(|| deed(event));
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

impl Replay {
    /// The thread's stamp, if the event counts as its write.
    fn write_stamp(&mut self, event: &Event) -> Option<Epoch> {
        let actor = self.threads.find(event.thread)?;
        let stamp = (!event.flags.has(Flags::UNCHECKED)).then(|| actor.clocks.epoch())?;
        // Freeing leaves nothing behind that bears the stamp.
        if event.op == Op::Allocate {
            actor.last_access = stamp;
        }
        Some(stamp)
    }

    pub(super) fn allocate(&mut self, event: &Event, names: &Names) {
        let bytes = extent(event);
        self.wipe(bytes.clone(), event, false, names);
        self.heap.drop_blocks(bytes.clone(), |_| true);
        if let Some(benign) = &mut self.memory.benign {
            benign.clear(bytes.clone(), |_, _| {});
        }
        let block = Block {
            address: bytes.start,
            size: event.size,
            end: bytes.end,
            birth: self.write_stamp(event).unwrap_or(Epoch::ORIGIN),
            allocated: deed(event),
            freed: None,
        };
        self.heap.blocks.insert(bytes.start, block);
    }

    pub(super) fn free(&mut self, event: &Event, names: &Names) {
        let Some(&block) = self.heap.blocks.get(&event.target) else {
            return self.unmap(event, names);
        };
        if block.freed.is_some() {
            return self.report_double_free(event, &block, names);
        }
        let writes = self.write_stamp(event).is_some();
        self.wipe(block.address..block.end, event, writes, names);
        if writes && self.memory.conflicts.is_empty() {
            let clock = self.threads.actor(event.thread).clocks.clock();
            let fault = self.heap.fault(block.address, clock);
            (self.memory.conflicts).extend(fault.map(|fault| (block.address, fault)));
        }
        self.report_conflicts(event, names);
        let freed = Some(deed(event));
        (self.heap.blocks).insert(block.address, Block { freed, ..block });
    }

    /// A block that is in use stays, as when it becomes a thread's stack.
    pub(super) fn unmap(&mut self, event: &Event, names: &Names) {
        let bytes = extent(event);
        let writes = event.op != Op::Forget && self.write_stamp(event).is_some();
        self.wipe(bytes.clone(), event, writes, names);
        self.report_conflicts(event, names);
        self.heap
            .drop_blocks(bytes.clone(), |it| it.freed.is_some());
        (self.heap.stacks.extract_if(bytes, |_, _| true)).for_each(drop);
    }
}
