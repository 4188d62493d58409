//! From what the replay runs into to raw findings, whose stacks are each one `at`.
//!
//! A race in a loop comes here on every round, so it is recognised from its two places before
//! anything else is looked up.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use racewarden_engine::lock_order::{Edge, Found};
use racewarden_engine::wait_for::WaitFor;
use racewarden_recording::Event;
use racewarden_report::Kind;
use racewarden_report::raw::{Problem, RawEdge, RawFinding, RawWait, RawWaiter};
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::Replay;
use super::facts::Facts;
use super::heap::Block;
use super::locks::{Held, LockSite};
use super::memory::{Earlier, Violation};
use crate::names::Names;

/// With this many keys, they start afresh.
const MOST_KEYS: usize = 1 << 20;

const CUT_SHORT: &str =
    "the search of the lock-order graph was cut short, so there may be more lock cycles";

/// The functions of parking_lot's queues, whose own locks are not counted as held.
const PARKER: &str = "parking_lot_core::";

/// What the replay has to tell.
#[derive(Default)]
pub(crate) struct Reports {
    pub problems: Vec<(Kind, RawFinding)>,
    pub warnings: BTreeSet<&'static str>,
    /// The kinds of which there have been enough.
    pub unwanted: Vec<Kind>,
    /// Whether two places are reported again for each variable, as a suppression may name only one.
    pub tells_variables_apart: bool,
    keys: FxHashSet<(Kind, u64, u64)>,
}

impl Reports {
    fn is_new(&mut self, kind: Kind, places: u64, variable: u64) -> bool {
        if self.keys.len() >= MOST_KEYS {
            self.keys.clear();
        }
        !self.unwanted.contains(&kind) && self.keys.insert((kind, places, variable))
    }

    /// Where a place is unknown, only the variable tells problems apart.
    fn is_new_pair(&mut self, kind: Kind, places: [u32; 2], address: u64, names: &Names) -> bool {
        let counts =
            names.is_variable(address) && (self.tells_variables_apart || places.contains(&0));
        let places = u64::from(places[0]) << 32 | u64::from(places[1]);
        self.is_new(kind, places, if counts { address } else { 0 })
    }
}

/// What a conflict is with: a thread's reads or its writes, or a block's birth or death.
fn party(earlier: Earlier) -> (u32, u32) {
    match earlier {
        Earlier::Access(cell, place) => (
            u32::from(cell.thread().0) << 1 | u32::from(cell.is_write()),
            place.at,
        ),
        Earlier::Allocation => (0, 0),
        Earlier::Free => (1, 0),
    }
}

impl Replay {
    fn report(&mut self, kind: Kind, names: &Names, problem: impl FnOnce(&mut Facts) -> Problem) {
        let finding = Facts::finding(self, names, problem);
        self.reports.problems.push((kind, finding));
    }

    /// Reports what `event` ran into. Like the runtime, it takes the first conflict with each
    /// thread's reads and writes, since a long range would give one for every word.
    #[inline(never)]
    pub(super) fn report_conflicts(&mut self, event: &Event, names: &Names) {
        let mut conflicts = std::mem::take(&mut self.memory.conflicts);
        conflicts.sort_unstable_by_key(|&(address, earlier)| (party(earlier), address));
        conflicts.dedup_by_key(|&mut (_, earlier)| party(earlier));
        for &(address, _) in conflicts.iter().filter(|it| it.1 != Earlier::Free) {
            self.memory.count_race(address);
        }
        if self.reports.unwanted.contains(&Kind::DataRace) {
            conflicts.retain(|&(_, earlier)| earlier == Earlier::Free);
        }
        conflicts.sort_unstable_by_key(|&(address, earlier)| (party(earlier).0, address));
        conflicts.dedup_by_key(|&mut (_, earlier)| party(earlier).0);
        for (address, earlier) in conflicts.drain(..) {
            self.report_conflict(event, address, earlier, names);
        }
        self.memory.conflicts = conflicts;
    }

    fn report_conflict(&mut self, event: &Event, address: u64, earlier: Earlier, names: &Names) {
        let mut is_new =
            |kind, at| (self.reports).is_new_pair(kind, [event.at, at], address, names);
        if let Earlier::Access(cell, place) = earlier {
            if is_new(Kind::DataRace, place.at) {
                let locks = self.lock_lists.get(place.locks);
                self.report(Kind::DataRace, names, |facts| Problem::DataRace {
                    access: facts.access_now(event),
                    earlier: facts.earlier(cell, place.at, address, locks),
                    place: facts.place(address),
                });
            }
            return;
        }
        let Some(&block) = self.heap.holding(address) else {
            return;
        };
        match block.freed {
            Some(freed) if is_new(Kind::UseAfterFree, freed.at) => {
                self.report(Kind::UseAfterFree, names, |facts| Problem::UseAfterFree {
                    access: facts.access_now(event),
                    block: facts.block(&block),
                });
            }
            None if is_new(Kind::DataRace, block.allocated.at) => {
                self.report(Kind::DataRace, names, |facts| Problem::DataRace {
                    access: facts.access_now(event),
                    earlier: facts.allocation(&block),
                    place: facts.place(address),
                });
            }
            _ => {}
        }
    }

    pub(super) fn report_double_free(&mut self, event: &Event, block: &Block, names: &Names) {
        let places = [event.at, block.freed.map_or(0, |deed| deed.at)];
        if (self.reports).is_new_pair(Kind::DoubleFree, places, block.address, names) {
            self.report(Kind::DoubleFree, names, |facts| Problem::DoubleFree {
                free: facts.event(event.thread, event.at),
                block: facts.block(block),
            });
        }
    }

    pub(super) fn report_violation(
        &mut self,
        event: &Event,
        address: u64,
        earlier: &Violation,
        names: &Names,
    ) {
        let kind = Kind::LocksetViolation;
        let is_parker = |function: String| function.trim_start_matches('<').starts_with(PARKER);
        let functions = || {
            names
                .frames(event.at)
                .into_iter()
                .filter_map(|it| it.function)
        };
        if !(self.reports).is_new_pair(kind, [event.at, earlier.place], address, names)
            || functions().any(is_parker)
        {
            return;
        }
        let locks = earlier.locks.holds().iter();
        let locks = locks.map(|hold| (hold.site.address, hold.mode)).collect();
        self.report(kind, names, |facts| Problem::LocksetViolation {
            access: facts.access_now(event),
            earlier: facts.earlier(earlier.cell, earlier.place, address, Some(locks)),
            place: facts.place(address),
        });
    }

    pub(super) fn report_cycles(&mut self, found: Found<LockSite>, names: &Names) {
        if found.cut_short {
            self.reports.warnings.insert(CUT_SHORT);
        }
        let site = |hold: Held| {
            let LockSite { address, at } = hold.site;
            (at, names.is_variable(address).then_some(address))
        };
        for cycle in found.cycles {
            let step = |edge: &Edge<LockSite>| [edge.held, edge.wanted].map(site);
            let steps: BTreeSet<_> = cycle.iter().map(step).collect();
            let kind = Kind::LockOrderInversion;
            if !self.reports.is_new(kind, FxBuildHasher.hash_one(steps), 0) {
                continue;
            }
            self.report(kind, names, |facts| {
                let edge = |edge: &Edge<LockSite>| RawEdge {
                    thread: facts.thread(facts.replay.threads.maker(edge.party)),
                    held: facts.hold(&edge.held),
                    wanted: facts.hold(&edge.wanted),
                };
                Problem::LockOrderInversion {
                    edges: cycle.iter().map(edge).collect(),
                }
            });
        }
    }

    /// Reports the `members` of `requests`, which wait for each other.
    pub(super) fn report_deadlock(
        &mut self,
        requests: &[(u32, Held)],
        members: &[usize],
        graph: &WaitFor,
        names: &Names,
    ) {
        self.report(Kind::Deadlock, names, |facts| {
            let waiter = |&index: &usize| {
                let (thread, wanted) = requests[index];
                let blockers = graph.blockers(index).map(|other| requests[other].0);
                RawWaiter {
                    event: facts.event(thread, wanted.site.at),
                    waits_for: RawWait::Lock(facts.hold(&wanted).lock),
                    holds: facts
                        .holds(thread)
                        .iter()
                        .map(|it| facts.hold(it))
                        .collect(),
                    blocked_by: blockers.filter_map(|other| facts.thread(other)).collect(),
                }
            };
            Problem::Deadlock {
                waiters: members.iter().map(waiter).collect(),
                is_cycle: true,
            }
        });
    }
}
