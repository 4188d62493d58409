//! The search against brute force, on small random histories, and at scale.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::{IdPool, ThreadClocks};
use LockMode::{Exclusive, Shared};

#[derive(Clone, Copy, Debug)]
enum Op {
    /// Unlocks if the thread holds the lock.
    Lock {
        slot: usize,
        mode: LockMode,
        waits: bool,
    },
    Spawn,
    Join(usize),
    /// Ends the lock if nobody holds it.
    Replace(usize),
}

#[derive(Clone)]
struct Dependency {
    party: ForkJoinClock,
    held: Vec<HeldLock<()>>,
    wanted: HeldLock<()>,
}

fn hold(lock: u64, mode: LockMode) -> HeldLock<()> {
    HeldLock {
        lock: LockId(lock),
        mode,
        site: (),
    }
}

fn party(clocks: &ThreadClocks) -> ForkJoinClock {
    ForkJoinClock {
        epoch: clocks.epoch(),
        clock: Arc::new(clocks.clock().clone()),
    }
}

/// Whether some ordering of some of `others` closes a cycle after `path`.
fn closes(path: &mut Vec<Dependency>, others: &[Dependency], cycles: Cycles) -> bool {
    let blocks = |holder: &Dependency, waiter: &Dependency| {
        holder.held.iter().any(|held| held.excludes(&waiter.wanted))
    };
    let last = path[path.len() - 1].clone();
    if path.len() > 1 && blocks(&path[0], &last) {
        return true;
    }
    others
        .iter()
        .filter(|next| blocks(next, &last))
        .any(|next| {
            let together = |other: &Dependency| match cycles {
                Cycles::Strict => other.wanted != next.wanted || path.len() == 1,
                Cycles::Feasible => {
                    other.party.may_overlap(&next.party, &FxHashSet::default())
                        && !other
                            .held
                            .iter()
                            .any(|a| next.held.iter().any(|b| a.excludes(b)))
                }
            };
            path.iter().all(together) && {
                path.push(next.clone());
                let closed = closes(path, others, cycles);
                path.pop();
                closed
            }
        })
}

/// Plays a history, and gives the waits that close a cycle by brute force and by the graph.
fn play(ops: &[(usize, Op)], cycles: Cycles, look: usize) -> [BTreeSet<(Epoch, LockId)>; 2] {
    let mut ids = IdPool::new();
    let mut threads = vec![(
        ThreadClocks::new(ids.fresh().unwrap()),
        HeldLocks::<()>::default(),
    )];
    let mut graph = LockOrder {
        look,
        ..LockOrder::new(cycles)
    };
    let mut locks: Vec<u64> = (1..=5).collect();
    let mut known: Vec<Dependency> = Vec::new();
    let (mut expected, mut all_found) = (BTreeSet::new(), Vec::new());
    for (time, &(choice, op)) in [(0, Op::Spawn); 2].iter().chain(ops).enumerate() {
        let index = choice % threads.len();
        match op {
            Op::Lock { slot, mode, waits } => {
                let (wanted, (clocks, holds)) = (hold(locks[slot], mode), &mut threads[index]);
                if let Some(index) = holds.position(|hold| hold.lock == wanted.lock) {
                    holds.remove(index);
                    continue;
                }
                if waits {
                    all_found.push(graph.add_wait(
                        &party(clocks),
                        holds,
                        wanted,
                        Precedence::Readers,
                    ));
                    let new = Dependency {
                        party: party(clocks),
                        held: holds.iter().copied().collect(),
                        wanted,
                    };
                    if closes(&mut vec![new.clone()], &known, cycles) {
                        expected.insert((clocks.epoch(), wanted.lock));
                    }
                    known.push(new);
                }
                holds.push(wanted);
            }
            Op::Spawn => {
                let child = threads[index].0.spawn(ids.fresh().unwrap());
                threads.push((child, HeldLocks::default()));
            }
            Op::Join(other) if other % threads.len() != index => {
                let (other, joiner) = (other % threads.len(), index);
                let ended = threads[other].0.clone();
                threads[joiner].0.join(&ended);
                threads.remove(other);
            }
            Op::Replace(slot)
                if threads
                    .iter()
                    .all(|thread| thread.1.iter().all(|hold| hold.lock.0 != locks[slot])) =>
            {
                let old = LockId(std::mem::replace(&mut locks[slot], 100 + time as u64));
                all_found.push(graph.end(old));
                known.retain(|dependency| dependency.wanted.lock != old);
                known
                    .iter_mut()
                    .for_each(|dependency| dependency.held.retain(|hold| hold.lock != old));
            }
            Op::Join(_) | Op::Replace(_) => {}
        }
    }
    all_found.push(graph.finish());
    assert!(all_found.iter().all(|found| !found.cut_short));
    let cycles = all_found
        .into_iter()
        .flat_map(|found| found.cycles)
        .inspect(|cycle| {
            let next = cycle.iter().cycle().skip(1);
            assert!(
                cycle
                    .iter()
                    .zip(next)
                    .all(|(edge, next)| edge.wanted.excludes(&next.held))
            );
        });
    [
        expected,
        cycles
            .map(|cycle| (cycle[0].party, cycle[0].wanted.lock))
            .collect(),
    ]
}

fn any_history() -> impl Strategy<Value = Vec<(usize, Op)>> {
    let mode = prop::sample::select(vec![Exclusive, Exclusive, Shared]);
    let op = prop_oneof![
        20 => (0..5usize, mode, prop::bool::weighted(0.85)).prop_map(|(slot, mode, waits)| Op::Lock { slot, mode, waits }),
        2 => Just(Op::Spawn),
        1 => (0..12usize).prop_map(Op::Join),
        2 => (0..5usize).prop_map(Op::Replace),
    ];
    prop::collection::vec((0..12usize, op), 0..36)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(0xdead10c),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// A wait that repeats a known dependency is not searched from. If it closes a cycle, then so
    /// did another wait, so the first wait to close one is the same both ways.
    #[test]
    fn the_search_agrees_with_brute_force(ops in any_history(), strict: bool, defers: bool) {
        let cycles = if strict { Cycles::Strict } else { Cycles::Feasible };
        let look = if defers { 0 } else { 256 };
        let [expected, found] = play(&ops, cycles, look);
        prop_assert!(found.is_subset(&expected), "{found:?} is not within {expected:?}");
        if let Some(end) = (0..=ops.len()).find(|&end| !play(&ops[..end], cycles, look)[0].is_empty()) {
            let [expected, found] = play(&ops[..end], cycles, look);
            prop_assert_eq!(found, expected);
        }
    }
}

/// Threads that nothing orders, and what their nestings have given.
struct Program {
    graph: LockOrder<()>,
    parties: Vec<ForkJoinClock>,
    found: Found<()>,
}

impl Program {
    fn new(threads: usize) -> Self {
        let mut ids = IdPool::new();
        let parties = (0..threads)
            .map(|_| party(&ThreadClocks::new(ids.fresh().unwrap())))
            .collect();
        Self {
            graph: LockOrder::new(Cycles::Feasible),
            parties,
            found: Found::default(),
        }
    }

    fn keep(&mut self, found: Found<()>) {
        self.found.cycles.extend(found.cycles);
        self.found.cut_short |= found.cut_short;
    }

    fn nest(
        &mut self,
        thread: usize,
        locks: impl IntoIterator<Item = HeldLock<()>>,
        precedence: Precedence,
    ) {
        let mut holds = HeldLocks::default();
        for hold in locks {
            let found = self
                .graph
                .add_wait(&self.parties[thread], &mut holds, hold, precedence);
            self.keep(found);
            holds.push(hold);
        }
    }

    fn nest_mutexes(&mut self, thread: usize, locks: impl IntoIterator<Item = u64>) {
        self.nest(
            thread,
            locks.into_iter().map(|lock| hold(lock, Exclusive)),
            Precedence::Readers,
        );
    }

    fn lengths(&mut self) -> Vec<usize> {
        let found = self.graph.finish();
        self.keep(found);
        self.found.cycles.iter().map(Vec::len).collect()
    }
}

#[test]
fn a_cycle_of_a_thousand_threads_is_found() {
    let mut program = Program::new(1000);
    (0..1000).for_each(|seat| program.nest_mutexes(seat, [seat as u64, (seat as u64 + 1) % 1000]));
    assert_eq!(program.lengths(), [1000]);
    assert!(!program.found.cut_short);
}

#[test]
fn the_ends_of_a_long_nesting_form_a_cycle_of_two() {
    let mut program = Program::new(2);
    program.nest_mutexes(0, 0..5000);
    program.nest_mutexes(1, [4999, 0]);
    assert_eq!(program.lengths(), [2]);
    assert_eq!(program.graph.chains.len(), 5002);
}

#[test]
fn short_lived_locks_leave_nothing_but_the_order_around_them() {
    let mut program = Program::new(2);
    for passing in 10..10_000 {
        program.nest_mutexes(0, [1, passing, 2]);
        let found = program.graph.end(LockId(passing));
        program.keep(found);
    }
    assert_eq!(program.graph.chains.len(), 2);
    program.nest_mutexes(1, [2, 1]);
    assert_eq!(program.lengths(), [2]);
}

#[test]
fn readers_wait_for_each_other_only_behind_writers_who_go_first() {
    for (precedence, writers, expected) in [
        (Precedence::Readers, 2, 0),
        (Precedence::Writers, 1, 0),
        (Precedence::Writers, 2, 1),
    ] {
        let mut program = Program::new(4);
        program.nest(0, [hold(0, Shared), hold(1, Shared)], precedence);
        program.nest(1, [hold(1, Shared), hold(0, Shared)], precedence);
        (0..writers)
            .for_each(|lock| program.nest(2 + lock, [hold(lock as u64, Exclusive)], precedence));
        assert_eq!(program.lengths().len(), expected);
    }
}

#[test]
fn a_second_read_lock_can_wait_for_the_first() {
    let mut program = Program::new(2);
    program.nest(0, [hold(0, Shared); 2], Precedence::Writers);
    assert_eq!(program.lengths(), []);
    program.nest(1, [hold(0, Exclusive)], Precedence::Writers);
    assert_eq!(program.lengths(), [2]);
}

/// Layers of locks, each fully joined to the next, whose one way round needs a thread twice.
#[test]
fn a_dense_graph_cuts_the_search_short_and_says_so() {
    let (layers, width) = (14, 6);
    let mut program = Program::new(layers as usize - 1);
    for layer in 0..layers {
        for (from, to) in (0..width).flat_map(|from| (0..width).map(move |to| (from, to))) {
            let locks = [layer * width + from, (layer + 1) % layers * width + to];
            program.nest_mutexes(
                (layer as usize).saturating_sub(usize::from(layer == layers - 1)),
                locks,
            );
        }
    }
    assert_eq!(program.lengths(), []);
    assert!(program.found.cut_short);
}

#[test]
fn a_thread_does_not_come_after_the_stray_whose_id_it_has() {
    for is_stray in [false, true] {
        let mut graph = LockOrder::new(Cycles::Feasible);
        let mut nest = |timestamp, outer, inner| {
            let epoch = Epoch::new(crate::ThreadId(2), crate::time::Timestamp(timestamp));
            let mut holds = HeldLocks::default();
            holds.push(hold(outer, Exclusive));
            let party = party(&ThreadClocks::new(epoch));
            let found = graph.add_wait(
                &party,
                &mut holds,
                hold(inner, Exclusive),
                Precedence::Readers,
            );
            if is_stray {
                graph.mark_unjoined(epoch);
            }
            found.cycles.len()
        };
        assert_eq!(nest(1, 1, 2), 0);
        assert_eq!(
            (2..1000)
                .map(|timestamp| nest(timestamp, 3, 4))
                .sum::<usize>(),
            0
        );
        assert_eq!(nest(1000, 2, 1), usize::from(is_stray));
        assert!(graph.unjoined.len() < 200);
    }
}
