//! From what the replay runs into to raw findings, whose stacks are each one `at`.
//!
//! A race in a loop comes here on every round, so it is recognised from its two places before
//! anything else is looked up.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use racewarden_engine::lock_order::{Edge, Found};
use racewarden_engine::lockset::is_lock_queue;
use racewarden_engine::wait_for::WaitFor;
use racewarden_engine::{Conflict, Earlier, Held, LockSite};
use racewarden_recording::Event;
use racewarden_report::Kind;
use racewarden_report::raw::{Problem, RawEdge, RawFinding, RawWait, RawWaiter};
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::builder::Builder;
use super::heap::Block;
use super::memory::{Place, Violation};
use super::process::Process;
use crate::names::Names;

/// With this many keys, they start afresh.
const MOST_KEYS: usize = 1 << 20;

const CUT_SHORT: &str =
    "the search of the lock-order graph was cut short, so there may be more lock cycles";

/// What the replay has to tell.
#[derive(Default)]
pub(crate) struct Reports {
    pub problems: Vec<(Kind, RawFinding)>,
    pub(super) warnings: BTreeSet<&'static str>,
    /// The kinds of which there have been enough.
    pub unwanted: Vec<Kind>,
    /// Whether two places are reported again for each variable, as a suppression may name only one.
    pub tells_variables_apart: bool,
    keys: FxHashSet<(Kind, u64, u64)>,
    /// Room for the conflicts of one access.
    conflicts: Vec<Conflict<Place>>,
}

impl Reports {
    fn is_new(&mut self, kind: Kind, places: u64, variable: u64) -> bool {
        if self.keys.len() >= MOST_KEYS {
            self.keys.clear();
        }
        !self.unwanted.contains(&kind) && self.keys.insert((kind, places, variable))
    }

    /// Each global of a recorded process counts apart. A trace's own variables may be millions, so
    /// they do only if there are suppressions, or if a place is unknown and nothing else tells
    /// problems apart.
    fn is_new_pair(&mut self, kind: Kind, places: [u32; 2], address: u64, names: &Names) -> bool {
        let variable = match names.is_variable(address) {
            true => (self.tells_variables_apart || places.contains(&0)).then_some(address),
            false => names.static_storage(address),
        };
        let places = u64::from(places[0]) << 32 | u64::from(places[1]);
        self.is_new(kind, places, variable.unwrap_or(0))
    }

    fn report(
        &mut self,
        kind: Kind,
        process: &Process,
        names: &Names,
        problem: impl FnOnce(&mut Builder) -> Problem,
    ) {
        (self.problems).push((kind, Builder::finding(process, names, problem)));
    }

    /// Counts and reports what `event` ran into.
    #[inline(never)]
    pub(super) fn conflicts(&mut self, process: &mut Process, event: &Event, names: &Names) {
        let mut conflicts = std::mem::take(&mut self.conflicts);
        process.memory.take_conflicts(&mut conflicts);
        let wants_races = !self.unwanted.contains(&Kind::DataRace);
        for conflict in conflicts.drain(..) {
            if wants_races || conflict.with == Earlier::Free {
                self.conflict(process, event, conflict, names);
            }
        }
        self.conflicts = conflicts;
    }

    fn conflict(
        &mut self,
        process: &Process,
        event: &Event,
        conflict: Conflict<Place>,
        names: &Names,
    ) {
        let address = conflict.address as u64;
        let mut is_new = |kind, at| self.is_new_pair(kind, [event.at, at], address, names);
        if let Earlier::Access(cell, place) = conflict.with {
            if is_new(Kind::DataRace, place.at) {
                let locks = process.lock_lists.get(place.locks);
                self.report(Kind::DataRace, process, names, |builder| {
                    builder.gather_clues(event, cell.epoch());
                    Problem::DataRace {
                        access: builder.access_now(event),
                        earlier: builder.earlier(cell, place.at, address, locks),
                        place: builder.place(address),
                    }
                });
            }
            return;
        }
        let Some(&block) = process.heap.holding(address) else {
            return;
        };
        match block.freed {
            Some(freed) if is_new(Kind::UseAfterFree, freed.at) => {
                self.report(Kind::UseAfterFree, process, names, |builder| {
                    Problem::UseAfterFree {
                        access: builder.access_now(event),
                        block: builder.block(&block),
                    }
                });
            }
            None if is_new(Kind::DataRace, block.allocated.at) => {
                self.report(Kind::DataRace, process, names, |builder| {
                    builder.gather_clues(event, block.lifetime.start());
                    Problem::DataRace {
                        access: builder.access_now(event),
                        earlier: builder.allocation(&block),
                        place: builder.place(address),
                    }
                });
            }
            _ => {}
        }
    }

    pub(super) fn double_free(
        &mut self,
        process: &Process,
        event: &Event,
        block: &Block,
        names: &Names,
    ) {
        let places = [event.at, block.freed.map_or(0, |freed| freed.at)];
        if self.is_new_pair(Kind::DoubleFree, places, block.address, names) {
            self.report(Kind::DoubleFree, process, names, |builder| {
                Problem::DoubleFree {
                    free: builder.event(event.thread, event.at),
                    block: builder.block(block),
                }
            });
        }
    }

    pub(super) fn violation(
        &mut self,
        process: &Process,
        event: &Event,
        address: u64,
        earlier: &Violation,
        names: &Names,
    ) {
        let kind = Kind::LocksetViolation;
        let functions = || {
            let frames = [event.at, earlier.place]
                .into_iter()
                .flat_map(|at| names.frames(at));
            frames.filter_map(|it| it.function)
        };
        if !self.is_new_pair(kind, [event.at, earlier.place], address, names)
            || functions().any(|function| is_lock_queue(&function))
        {
            return;
        }
        let locks = earlier.locks.holds().iter();
        let locks = locks
            .map(|hold| (hold.site.address as u64, hold.mode))
            .collect();
        self.report(kind, process, names, |builder| Problem::LocksetViolation {
            access: builder.access_now(event),
            earlier: builder.earlier(earlier.cell, earlier.place, address, Some(locks)),
            place: builder.place(address),
        });
    }

    pub(super) fn cycles(&mut self, process: &Process, found: Found<LockSite<u32>>, names: &Names) {
        if found.cut_short {
            self.warnings.insert(CUT_SHORT);
        }
        let site = |hold: Held<u32>| {
            let (address, at) = (hold.site.address as u64, hold.site.stack);
            (
                at,
                names
                    .is_variable(address)
                    .then_some(address)
                    .or_else(|| names.static_storage(address)),
            )
        };
        for cycle in found.cycles {
            let step = |edge: &Edge<LockSite<u32>>| [edge.held, edge.wanted].map(site);
            let steps: BTreeSet<_> = cycle.iter().map(step).collect();
            let kind = Kind::LockOrderInversion;
            if !self.is_new(kind, FxBuildHasher.hash_one(steps), 0) {
                continue;
            }
            self.report(kind, process, names, |builder| {
                let edge = |edge: &Edge<LockSite<u32>>| RawEdge {
                    thread: builder.thread(process.threads.owner(edge.party)),
                    held: builder.hold(&edge.held),
                    wanted: builder.hold(&edge.wanted),
                };
                Problem::LockOrderInversion {
                    edges: cycle.iter().map(edge).collect(),
                }
            });
        }
    }

    /// Reports the `members` of `requests`, which wait for each other.
    pub(super) fn deadlock(
        &mut self,
        process: &Process,
        requests: &[(u32, Held<u32>)],
        members: &[usize],
        graph: &WaitFor,
        names: &Names,
    ) {
        self.report(Kind::Deadlock, process, names, |builder| {
            let waiter = |&index: &usize| {
                let (thread, wanted) = requests[index];
                let blockers = graph.blockers(index).map(|other| requests[other].0);
                RawWaiter {
                    event: builder.event(thread, wanted.site.stack),
                    waits_for: RawWait::Lock(builder.hold(&wanted).lock),
                    holds: builder
                        .holds(thread)
                        .iter()
                        .map(|it| builder.hold(it))
                        .collect(),
                    blocked_by: blockers.filter_map(|other| builder.thread(other)).collect(),
                }
            };
            Problem::Deadlock {
                waiters: members.iter().map(waiter).collect(),
                is_cycle: true,
            }
        });
    }
}
