//! The process's lock-order graph. A thread tells it only of chains of locks that are new to that
//! thread.

use racewarden_engine::lock_order::{Cycles, Found, LockOrder};
use racewarden_engine::time::Epoch;
use racewarden_engine::{Dependency, LockId};
use racewarden_store::stacks::StackId;
use racewarden_sys::lock::Mutex;
use racewarden_sys::warning::Warning;
use racewarden_sys::{options, rank};

use crate::problem::{Cycle, LockSite, Problem};
use crate::thread::Thread;

pub static GRAPH: Mutex<Option<LockOrder<LockSite>>, { rank::LOCK_ORDER_GRAPH }> = Mutex::new(None);

fn cycles(found: Option<Found<LockSite>>) -> Vec<Cycle> {
    let Some(found) = found else {
        return Vec::new();
    };
    if found.cut_short {
        Warning::LockOrderCutShort.raise();
    }
    found.cycles
}

/// Adds a dependency, and gives the cycles that it closes.
#[cold]
pub(crate) fn add(dependency: Dependency<'_, StackId>) -> Vec<Cycle> {
    let wanted = options::get().lock_order.map(|wanted| match wanted {
        options::LockOrder::Feasible => Cycles::Feasible,
        options::LockOrder::Strict => Cycles::Strict,
    });
    cycles(wanted.map(|wanted| {
        dependency.add_to(GRAPH.lock().get_or_insert_with(|| LockOrder::new(wanted)))
    }))
}

#[cold]
pub(crate) fn queue(thread: &mut Thread, cycles: Vec<Cycle>) {
    cycles
        .into_iter()
        .for_each(|cycle| thread.queue(Problem::Inversion(cycle)));
}

/// Removes a lock that has ended, and gives the cycles through it that were put off.
pub(crate) fn end(lock: LockId) -> Vec<Cycle> {
    cycles(GRAPH.lock().as_mut().map(|graph| graph.end(lock)))
}

/// See [`LockOrder::mark_unjoined`].
pub(crate) fn mark_unjoined(epoch: Epoch) {
    if let Some(graph) = GRAPH.lock().as_mut() {
        graph.mark_unjoined(epoch);
    }
}

/// Gives all the cycles that the graph has put off.
pub fn finish() -> Vec<Cycle> {
    cycles(GRAPH.lock().as_mut().map(LockOrder::finish))
}
