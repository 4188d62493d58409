//! The threads of one parallel region, and the loops that they share.

use std::any::Any;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use racewarden_detect::memory;
use racewarden_detect::thread::Thread;
use racewarden_sys::spin::SpinLocked;

use super::spread::Spread;
use crate::sync_point::SyncPoint;

pub struct Team {
    start: SyncPoint,
    /// Two are enough: no thread begins a phase until all have left the barrier that ended the last
    /// but one.
    phases: [Phase; 2],
    pub spread: Spread,
}

/// The time between two of a team's barriers.
pub(super) struct Phase {
    /// Threads release to it as they arrive at the barrier, and the phase's tasks as they complete.
    pub end: SyncPoint,
    contents: SpinLocked<Contents>,
}

#[derive(Default)]
struct Contents {
    /// By their numbers, which are the same for each thread of the team.
    loops: BTreeMap<u64, Arc<Loop>>,
    kept: Vec<Arc<dyn Any + Send + Sync>>,
}

/// A worksharing construct.
pub struct Loop {
    /// Each `ordered` region comes after the last.
    pub ordered: SyncPoint,
    /// The iterations of a doacross loop that have reached `depend(source)`.
    posted: SpinLocked<BTreeMap<Box<[usize]>, SyncPoint>>,
    /// How many numbers name one of those.
    pub depth: usize,
}

impl Team {
    /// The thread is about to start a region.
    pub fn new(thread: &mut Thread) -> Arc<Self> {
        let phases = [(); 2].map(|()| Phase {
            end: SyncPoint::new(thread),
            contents: SpinLocked::default(),
        });
        let start = SyncPoint::new(thread);
        start.release(thread);
        let spread = Spread::default();
        Arc::new(Self {
            start,
            phases,
            spread,
        })
    }

    /// An address that stands for the team's barrier.
    pub fn barrier(&self) -> usize {
        self.start.key()
    }

    pub(super) fn begin(&self, thread: &mut Thread) {
        self.start.acquire(thread);
    }

    /// The region is over. If it was cancelled, its threads may have ended in different phases.
    pub fn join(&self, thread: &mut Thread) {
        for phase in &self.phases {
            phase.leave(thread);
        }
    }

    pub(super) fn phase(&self, number: usize) -> &Phase {
        &self.phases[number % self.phases.len()]
    }
}

impl Phase {
    /// The thread has passed the barrier.
    pub fn leave(&self, thread: &mut Thread) {
        self.end.acquire(thread);
        let _ended = std::mem::take(&mut *self.contents.lock());
    }

    /// Keeps `it` until the phase is over.
    pub fn keep(&self, it: Arc<dyn Any + Send + Sync>) {
        self.contents.lock().kept.push(it);
    }

    /// The construct with this number. The library may have taken its `scratch` memory back from an
    /// earlier one, so the first thread to come clears the past of that.
    pub fn enter_loop(
        &self,
        thread: &mut Thread,
        number: u64,
        depth: usize,
        scratch: Range<usize>,
    ) -> Arc<Loop> {
        let mut contents = self.contents.lock();
        let new = || {
            if !scratch.is_empty() {
                memory::forget(thread, scratch);
            }
            Arc::new(Loop {
                ordered: SyncPoint::new(thread),
                posted: SpinLocked::default(),
                depth,
            })
        };
        Arc::clone(contents.loops.entry(number).or_insert_with(new))
    }
}

impl Loop {
    /// The thread is at the `depend(source)` of `iteration`.
    pub fn post(&self, thread: &mut Thread, iteration: &[usize]) {
        let point = SyncPoint::new(thread);
        point.release(thread);
        self.posted.lock().insert(iteration.into(), point);
    }

    /// The thread has waited for `iteration`. If that skipped its `depend(source)`, a later one has
    /// ended the wait.
    pub fn follow(&self, thread: &mut Thread, iteration: Box<[usize]>) {
        let posted = self.posted.lock();
        let first = posted.range(iteration..).next();
        let point = first.map(|(_, point)| point.clone());
        drop(posted);
        point.inspect(|point| point.acquire(thread));
    }
}
