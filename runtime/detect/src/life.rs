//! A thread's start and end.

use std::ops::Range;

use racewarden_engine::time::Epoch;
use racewarden_engine::{Lease, ThreadState, VectorClock};
use racewarden_recording::{Event, Op};
use racewarden_store::shadow;
use racewarden_store::stacks::StackId;
use racewarden_sys::options;

use crate::epoch::{after_fork_or_join, after_release};
use crate::registry::{REGISTRY, Registry};
use crate::thread::{Thread, ThreadNumber};
use crate::{lock_order, objects, record};

fn enrol(registry: &mut Registry, state: ThreadState<StackId>) -> Thread {
    let mut thread = Thread::new(state);
    registry.begin_lease(&mut thread);
    let sets = registry.sets.remove(&thread.state.epoch().thread());
    thread.caches.shadow.sets = sets.unwrap_or_default();
    thread
}

/// A thread that nothing is known to come before.
pub fn unannounced() -> Thread {
    let mut registry = REGISTRY.lock();
    let (lease, number) = (
        registry.take_id(&VectorClock::new()),
        registry.take_number(),
    );
    enrol(
        &mut registry,
        ThreadState::new(lease, number, options::get().lockset),
    )
}

/// The state of one of the runtime's own threads, which has no id and makes no events.
pub fn unchecked() -> Thread {
    Thread::new(ThreadState::new(Lease::unchecked(Epoch::ORIGIN), 0, false))
}

/// A thread or fiber that `creator` starts at `stack`.
pub fn spawn(creator: &mut Thread, stack: StackId) -> Thread {
    let mut registry = REGISTRY.lock();
    let (lease, number) = (
        registry.take_id(creator.state.clock()),
        registry.take_number(),
    );
    let child = enrol(&mut registry, creator.state.spawn(lease, number));
    drop(registry);
    after_fork_or_join(creator);
    after_fork_or_join(&child);
    record::at(creator, stack, || Event::new(Op::Fork, number, 0));
    after_release(creator);
    child
}

/// `joiner` has joined `ended`.
pub fn join(joiner: &mut Thread, ended: &Thread) {
    record::event(joiner, || Event::new(Op::Join, ended.number(), 0));
    joiner.state.join(&ended.state);
    after_fork_or_join(joiner);
}

/// Every other thread has stopped for good, and comes before this one's next step.
pub fn outlive_all(thread: &mut Thread) {
    record::op(thread, Op::Outlive, 0);
    thread.state.outlive_all(&mut REGISTRY.lock().ids);
    after_fork_or_join(thread);
}

/// The next thread that this one creates belongs to the Rust scope whose count is at `address`.
#[cold]
pub fn spawn_next_in_scope(thread: &mut Thread, address: usize) {
    thread
        .state
        .spawn_next_in_scope(address, &mut objects::lock(&mut thread.caches, address));
    record::op(thread, Op::ScopeFork, address);
}

/// The thread waits for the end of that scope, and takes no lock until then.
#[cold]
pub fn join_scope(thread: &mut Thread, address: usize) {
    if objects::existing(address)
        .map(|mut count| thread.state.join_scope(&mut count))
        .is_some()
    {
        record::op(thread, Op::ScopeJoin, address);
        after_fork_or_join(thread);
    }
}

/// Frees a thread's state and takes back its id. `reaper` gets the blocks that it freed last. A thread
/// that nobody joins has its `stack` given. Gives the thread that reports can no longer name, if there
/// is one.
///
/// # Safety
///
/// The thread runs no more, and nothing refers to its state.
pub unsafe fn reap(
    reaper: &mut Thread,
    mut ended: Thread,
    stack: Option<Range<usize>>,
) -> Option<ThreadNumber> {
    if let Some(epoch) = ended.state.unjoined_epoch().filter(|_| stack.is_some()) {
        lock_order::mark_unjoined(epoch);
    }
    let has_left_nothing = stack.is_some_and(|stack| has_left_nothing(&ended, &stack));
    reaper.heap.inherit(&mut ended.heap);
    let (last, mut registry) = (ended.state.epoch(), REGISTRY.lock());
    record::op(&ended, Op::Exit, 0);
    ended.state.retire(&mut registry.ids, has_left_nothing);
    let sets = std::mem::take(&mut ended.caches.shadow.sets);
    if !sets.is_empty() {
        registry.sets.insert(last.thread(), sets);
    }
    // SAFETY: the caller's promise.
    unsafe { ended.free() };
    registry.end_lease(last)
}

/// Whether shadow memory holds nothing of what an ended thread did after its last release, which no
/// other thread can ever come after. What it did to its stack does not count.
fn has_left_nothing(thread: &Thread, stack: &Range<usize>) -> bool {
    const MOST_BYTES: usize = 4096;
    let (last, writer) = (thread.state.epoch(), &thread.fast().history);
    let is_gone = |bytes: Range<usize>| {
        stack.contains(&bytes.start)
            || bytes.len() <= MOST_BYTES
                && !shadow::granules_of(bytes).any(|(granule, mask)| granule.may_have(mask, last))
    };
    let tail = || writer.history().tail(last.timestamp());
    thread.last_allocation != last
        && thread.state.may_retire_early()
        && (writer.last_timestamp() != last.timestamp()
            || tail().is_some_and(|tail| tail.into_iter().all(is_gone)))
}
