//! Barriers within one process. The caller does the waiting.

use std::sync::Arc;

use racewarden_recording::{Event, Flags, Op};

use crate::epoch::after_release;
use crate::tables::Phase;
use crate::thread::Thread;
use crate::{objects, record};

pub fn init(thread: &mut Thread, address: usize, parties: u32) {
    objects::lock(&mut thread.caches, address).init_barrier(parties);
}

/// The phase that the thread is part of, and whether it was the last to arrive. `None` if there has
/// been no [`init`] of the barrier at `address`.
pub fn arrive(thread: &mut Thread, address: usize) -> Option<(Arc<Phase>, bool)> {
    let mut object = objects::lock(&mut thread.caches, address);
    let event = Event {
        size: object.barrier_parties()?.into(),
        ..record::object_event(Op::Arrive, address)
    };
    record::event(thread, || {
        event.with(Flags::UNORDERED, thread.state.ignores_sync())
    });
    let released = thread.state.arrive(&mut object);
    let filling = &mut object.attachment().phase;
    let (phase, is_last) = (
        Arc::clone(filling.get_or_insert_default()),
        released.is_some(),
    );
    if let Some(released) = released {
        *filling = None;
        phase.released.get_or_init(|| released);
    }
    drop(object);
    after_release(thread);
    Some((phase, is_last))
}

/// The thread leaves a phase that is over.
pub fn leave(thread: &mut Thread, phase: &Phase) {
    if let Some(released) = phase.released.get() {
        thread.state.leave(released);
    }
}
