//! Which stores an atomic load may read (C++20 [intro.races], [atomics.order]).
//!
//! As in Lidbury and Donaldson, "Dynamic Race Detection for C++11" (POPL 2017), each location keeps
//! its latest stores, and a load may read any that nothing hides. The rules for `seq_cst` are those
//! of C++20, which are stronger than the paper's, and a `seq_cst` fence adds no happens-before edge.
//!
//! The order in which operations run serves as both the modification order and the total order of
//! `seq_cst` operations, and a load reads only a store that has run. So every outcome is allowed,
//! but not every allowed outcome appears: neither load buffering nor 2+2W does.

mod timeline;

#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use smallvec::SmallVec;

use crate::time::Epoch;
use crate::{LoadOrder, StoreOrder, ThreadClocks};
use timeline::Moment;
pub use timeline::Timeline;

/// How many stores a location keeps.
pub const KEPT_STORES: usize = 16;

/// How often one thread may read a store that is not the latest. So a newer one is seen eventually.
pub const STALE_READS: u8 = 3;

/// A thread that has written or read a store.
#[derive(Clone, Copy, Debug)]
struct Witness {
    /// When it first did.
    epoch: Epoch,
    stale_reads: u8,
}

#[derive(Clone, Debug)]
struct Store<T> {
    contents: T,
    made: Moment,
    /// The first `seq_cst` operation that wrote or read it.
    first_seq_cst: Option<Moment>,
    witnesses: SmallVec<[Witness; 2]>,
}

/// The latest stores to one location. A store is named by its age: 0 for the latest, 1 for the one
/// before it, and so on.
#[derive(Clone, Debug)]
pub struct StoreHistory<T>(VecDeque<Store<T>>);

impl<T> StoreHistory<T> {
    /// A location of which no load can read anything older than `initial`.
    pub fn new(initial: T) -> Self {
        Self(VecDeque::from([Store {
            contents: initial,
            made: Moment::default(),
            first_seq_cst: None,
            witnesses: SmallVec::new(),
        }]))
    }

    /// What was stored.
    pub fn at(&self, age: usize) -> &T {
        &self.0[age].contents
    }

    /// What was stored last.
    pub fn latest_mut(&mut self) -> &mut T {
        &mut self.0[0].contents
    }

    /// The age of the oldest store that a load may read. It may read every later one too.
    pub fn oldest_readable(
        &self,
        timeline: &Timeline,
        thread: &ThreadClocks,
        order: LoadOrder,
    ) -> usize {
        let horizon = timeline.horizon(thread, order);
        let own = thread.epoch().thread();
        let hides_older = |store: &Store<T>| {
            // Write-read and read-read coherence, and then the same across the total order.
            let is_known =
                |it: &Witness| it.epoch.happens_before(thread.clock()) || horizon.follows(it.epoch);
            store.witnesses.iter().any(is_known)
                || store.first_seq_cst.is_some_and(|it| horizon.is_after(it))
                || timeline.has_settled(store.made)
        };
        let is_worn = |it: &Witness| it.epoch.thread() == own && it.stale_reads >= STALE_READS;
        (self.0.iter().zip(self.0.iter().skip(1)))
            .take_while(|(newer, older)| {
                !hides_older(newer) && !older.witnesses.iter().any(is_worn)
            })
            .count()
    }

    /// A load, or a compare-exchange that fails, by the thread at `reader`.
    pub fn read(&mut self, timeline: &mut Timeline, age: usize, reader: Epoch, order: LoadOrder) {
        let store = &mut self.0[age];
        if order == LoadOrder::SeqCst {
            store.first_seq_cst.get_or_insert(timeline.tick());
        }
        let witnesses = &mut store.witnesses;
        let stale_reads = u8::from(age > 0);
        match (witnesses.iter_mut()).find(|it| it.epoch.thread() == reader.thread()) {
            Some(witness) => witness.stale_reads += stale_reads,
            None => witnesses.push(Witness {
                epoch: reader,
                stale_reads,
            }),
        }
    }

    /// A store, or a read-modify-write, which has read the latest store. `writer` is the thread's
    /// epoch before the operation.
    pub fn write(
        &mut self,
        timeline: &mut Timeline,
        contents: T,
        writer: Epoch,
        order: StoreOrder,
    ) {
        let made = timeline.tick();
        self.0.truncate(KEPT_STORES - 1);
        self.0.push_front(Store {
            contents,
            made,
            first_seq_cst: (order == StoreOrder::SeqCst).then_some(made),
            witnesses: SmallVec::from_slice(&[Witness {
                epoch: writer,
                stale_reads: 0,
            }]),
        });
    }
}
