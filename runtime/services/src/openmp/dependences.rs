//! The dependences among the children of one task, from their `depend` clauses.

use std::collections::BTreeMap;

use racewarden_detect::thread::Thread;

use crate::sync_point::SyncPoint;

/// A dependence type. libgomp runs the tasks of a `mutexinoutset` in the order of their creation, so
/// that counts as `Out`, like `inout`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    In,
    Out,
    InOutSet,
}

/// One item of a `depend` clause.
#[derive(Clone, Copy)]
pub struct Dependence {
    pub address: usize,
    pub kind: Kind,
}

impl Dependence {
    /// Whether it names `omp_all_memory`.
    fn is_on_everything(self) -> bool {
        self.address == 0 && self.kind == Kind::Out
    }
}

/// The tasks that name one address form generations. A task depends on all of the generation before its
/// own, and releases to its own when it completes.
struct Generations {
    /// That of the latest.
    kind: Kind,
    latest: SyncPoint,
    previous: Option<SyncPoint>,
}

impl Generations {
    fn is_joined_by(&self, kind: Kind) -> bool {
        kind == self.kind && kind != Kind::Out
    }

    fn before(&self, kind: Kind) -> Option<&SyncPoint> {
        match self.is_joined_by(kind) {
            true => self.previous.as_ref(),
            false => Some(&self.latest),
        }
    }
}

#[derive(Default)]
pub(super) struct Dependences {
    by_address: BTreeMap<usize, Generations>,
    /// The last task that named `omp_all_memory`.
    on_everything: Option<SyncPoint>,
}

impl Dependences {
    /// What a new task with these `items` comes after.
    pub fn predecessors(&self, items: &[Dependence]) -> Vec<SyncPoint> {
        let mut points = Vec::new();
        for item in items {
            if item.is_on_everything() {
                points.extend(self.by_address.values().map(|it| it.latest.clone()));
            } else if let Some(generations) = self.by_address.get(&item.address) {
                points.extend(generations.before(item.kind).cloned());
            }
        }
        points.extend(self.on_everything.clone().filter(|_| !items.is_empty()));
        points
    }

    /// Adds a task, and gives a point that it must release to when it completes.
    pub fn add(&mut self, thread: &mut Thread, item: Dependence) -> SyncPoint {
        let known = self.by_address.get(&item.address);
        if let Some(generations) = known.filter(|it| it.is_joined_by(item.kind)) {
            return generations.latest.clone();
        }
        let latest = SyncPoint::new(thread);
        if item.is_on_everything() {
            self.by_address.clear();
            self.on_everything = Some(latest.clone());
        } else {
            let generations = Generations {
                kind: item.kind,
                latest: latest.clone(),
                previous: known.map(|it| it.latest.clone()),
            };
            self.by_address.insert(item.address, generations);
        }
        latest
    }
}
