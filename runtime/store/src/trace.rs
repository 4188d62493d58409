//! The events of a recording that have not been written yet.
//!
//! All threads append to one buffer under one lock. A step on an atomic or a lock is appended under
//! its object's lock too, so the order is one in which the run could have happened.

use std::ops::Range;

use racewarden_recording::{Event, Flags, Op, Operand};
use racewarden_sys::flag::Flag;
use racewarden_sys::lock::Mutex;
use racewarden_sys::pending::Pending;
use racewarden_sys::rank;
use rustc_hash::FxHashSet;

use crate::blocks::Block;
use crate::stacks::StackId;

/// A thread that finds this many events in the buffer writes them when it leaves the runtime.
const CAPACITY: usize = 4096;

static RECORDING: Flag = Flag::off();

pub static BUFFER: Mutex<TraceBuffer, { rank::TRACE_BUFFER }> = Mutex::new(TraceBuffer {
    events: Vec::new(),
    is_urgent: false,
    known_blocks: None,
});

pub struct TraceBuffer {
    /// Each with its stack, which the writer names.
    events: Vec<(Event, StackId)>,
    /// Every event is to be written at once.
    pub is_urgent: bool,
    /// In the child of a fork, the heap blocks that its recording tells of.
    known_blocks: Option<FxHashSet<usize>>,
}

/// Whether the run is being recorded. While it is not, this is one load and one branch.
#[inline(always)]
pub fn is_on() -> bool {
    RECORDING.is_on()
}

pub fn set_on(is_on: bool) {
    RECORDING.set(is_on);
}

/// Appends an event that happened at `stack`. The caller has asked [`is_on`].
#[inline(never)]
pub fn append(event: Event, stack: StackId) {
    let mut buffer = BUFFER.lock();
    if buffer.known_blocks.is_some() {
        buffer.introduce_block(&event);
    }
    buffer.events.push((event, stack));
    if buffer.events.len() >= CAPACITY || buffer.is_urgent {
        Pending::Trace.set();
    }
}

/// Records something that happens to memory, and that no thread answers for.
#[inline(always)]
pub fn on_memory(op: Op, bytes: Range<usize>) {
    if is_on() && !bytes.is_empty() {
        append(bytes_event(op, bytes), StackId::ROOT);
    }
}

/// Records that memory loses its past.
#[inline(always)]
pub fn forget(bytes: Range<usize>) {
    on_memory(Op::Forget, bytes);
}

pub fn bytes_event(op: Op, bytes: Range<usize>) -> Event {
    Event::new(op, bytes.start as u64, bytes.len() as u64)
}

/// The allocation or release of `block`, which counts as a write if it `is_checked`.
pub fn block_event(op: Op, block: Block, is_checked: bool) -> Event {
    let event = Event {
        slack: (block.capacity() - block.size()) as u32,
        ..bytes_event(op, block.address()..block.address() + block.size())
    };
    event.with(Flags::UNCHECKED, !is_checked)
}

impl TraceBuffer {
    /// Gives the events, and goes on in `spare`, which is empty.
    pub fn take(&mut self, spare: Vec<(Event, StackId)>) -> Vec<(Event, StackId)> {
        std::mem::replace(&mut self.events, spare)
    }

    /// Starts the recording of the child of a fork. The events so far are the parent's.
    pub fn start_child(&mut self) {
        self.events.clear();
        self.is_urgent = false;
        self.known_blocks = Some(FxHashSet::default());
    }

    /// The child of a fork tells of a block that it has inherited when it first uses it.
    #[cold]
    fn introduce_block(&mut self, event: &Event) {
        let Some(block) = Block::holding(event.target as usize) else {
            return;
        };
        let is_use = !matches!(event.op.operand(), Operand::Thread | Operand::Nothing)
            && event.op != Op::Forget;
        let is_new =
            is_use && (self.known_blocks.as_mut()).is_some_and(|it| it.insert(block.address()));
        if is_new && event.op != Op::Allocate && event.thread != Event::NOBODY {
            let past = [
                (Op::Allocate, Some(block.allocated())),
                (Op::Free, block.freed()),
            ];
            let past = past
                .into_iter()
                .filter_map(|(op, it)| Some((block_event(op, block, false), it?.stack)));
            self.events.extend(past);
        }
    }
}
