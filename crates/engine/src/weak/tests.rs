//! Random executions, judged by the standard's axioms written out as relations.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::{Atomic, IdPool, Order};

const THREADS: usize = 4;
const LOCATIONS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Load,
    Store,
    Modify,
    Fence,
}

#[derive(Clone, Copy, Debug)]
struct Event {
    thread: usize,
    kind: Kind,
    location: usize,
    order: Order,
    /// The store that it read and the one that it made, by their places in the modification order.
    read: Option<usize>,
    wrote: Option<usize>,
}

/// The rules under test, driven as the runtime drives them.
struct Machine {
    timeline: Timeline,
    threads: Vec<ThreadClocks>,
    /// Each store's place in the modification order, and what it released.
    locations: Vec<StoreHistory<(usize, Atomic)>>,
    events: Vec<Event>,
}

impl Machine {
    fn new() -> Self {
        let mut ids = IdPool::new();
        let thread = |_| ThreadClocks::new(ids.fresh().unwrap());
        Self {
            timeline: Timeline::default(),
            threads: (0..THREADS).map(thread).collect(),
            locations: vec![StoreHistory::new((0, Atomic::default())); LOCATIONS],
            events: Vec::new(),
        }
    }

    fn oldest(&self, thread: usize, location: usize, order: Order) -> usize {
        let (timeline, clocks) = (&self.timeline, &self.threads[thread]);
        self.locations[location].oldest_readable(timeline, clocks, order.load())
    }

    /// A load reads the store of age `wanted`, or else the oldest that it may.
    fn run(&mut self, thread: usize, kind: Kind, location: usize, order: Order, wanted: usize) {
        let age = match kind {
            Kind::Load => wanted.min(self.oldest(thread, location, order)),
            _ => 0,
        };
        let (clocks, history) = (&mut self.threads[thread], &mut self.locations[location]);
        let ((place, mut atomic), epoch) = (history.at(age).clone(), clocks.epoch());
        let read = matches!(kind, Kind::Load | Kind::Modify).then_some(place);
        let wrote = matches!(kind, Kind::Store | Kind::Modify).then_some(place + 1);
        if read.is_some() {
            atomic.load(clocks, order.load());
        }
        match kind {
            Kind::Load => history.read(&mut self.timeline, age, epoch, order.load()),
            Kind::Store => atomic.store(clocks, order.store()),
            Kind::Modify => atomic.modify(clocks, order.store()),
            Kind::Fence => clocks.fence(order),
        }
        if let Some(place) = wrote {
            history.write(&mut self.timeline, (place, atomic), epoch, order.store());
        }
        if kind == Kind::Fence && order == Order::SeqCst {
            self.timeline.fence(clocks);
        }
        self.events.push(Event {
            thread,
            kind,
            location,
            order,
            read,
            wrote,
        });
    }
}

type Relation = Vec<Vec<bool>>;

fn closure(len: usize, related: impl Fn(usize, usize) -> bool) -> Relation {
    let row = |a| (0..len).map(|b| related(a, b)).collect();
    let mut relation: Relation = (0..len).map(row).collect();
    for via in 0..len {
        for (a, b) in pairs(len) {
            relation[a][b] |= relation[a][via] && relation[via][b];
        }
    }
    relation
}

fn pairs(len: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..len).flat_map(move |a| (0..len).map(move |b| (a, b)))
}

fn happens_before(events: &[Event]) -> Relation {
    let sequenced = |a: usize, b: usize| a < b && events[a].thread == events[b].thread;
    // Whether `reader` reads from the release sequence that `head` would lead.
    let reads_from = |head: &Event, reader: &Event| {
        let Some((first, last)) = head.wrote.zip(reader.read) else {
            return false;
        };
        let ends_it = |it: &Event| {
            let is_between = it.wrote.is_some_and(|place| first < place && place <= last);
            it.location == head.location && it.kind == Kind::Store && is_between
        };
        head.location == reader.location && first <= last && !events.iter().any(ends_it)
    };
    let is_fence = |index: usize| events[index].kind == Kind::Fence;
    let synchronises = |a: usize, b: usize| {
        events[a].order.store().releases()
            && events[b].order.load().acquires()
            && pairs(events.len()).any(|(head, reader)| {
                (head == a || is_fence(a) && sequenced(a, head))
                    && (reader == b || is_fence(b) && sequenced(reader, b))
                    && reads_from(&events[head], &events[reader])
            })
    };
    closure(events.len(), |a, b| sequenced(a, b) || synchronises(a, b))
}

/// Whether the execution is coherent, and the order in which it ran is a valid `seq_cst` order.
fn is_allowed(events: &[Event]) -> bool {
    let before = happens_before(events);
    // A store comes ahead of its readers, and they ahead of the next store.
    let rank = |it: &Event| (it.wrote.map(|it| 2 * it)).or(it.read.map(|it| 2 * it + 1));
    let coherence_ordered = |a: &Event, b: &Event| {
        a.location == b.location && rank(a).zip(rank(b)).is_some_and(|(a, b)| a < b)
    };
    let is_seq_cst = |index: usize| events[index].order == Order::SeqCst;
    let is_fence = |index: usize| events[index].kind == Kind::Fence;
    pairs(events.len())
        .filter(|&(a, b)| coherence_ordered(&events[a], &events[b]))
        .all(|(a, b)| {
            !before[b][a]
                && pairs(events.len()).all(|(x, y)| {
                    let must_precede = is_seq_cst(x)
                        && is_seq_cst(y)
                        && (x == a || is_fence(x) && before[x][a])
                        && (y == b || is_fence(y) && before[b][y]);
                    !must_precede || x < y
                })
        })
}

fn operation() -> impl Strategy<Value = (usize, Kind, usize, Order, usize)> {
    use Order::*;
    let with = |kind, orders: &'static [Order]| (Just(kind), prop::sample::select(orders));
    let what = prop_oneof![
        4 => with(Kind::Load, &[Relaxed, Acquire, SeqCst]),
        3 => with(Kind::Store, &[Relaxed, Release, SeqCst]),
        1 => with(Kind::Modify, &[Relaxed, Acquire, Release, AcqRel, SeqCst]),
        2 => with(Kind::Fence, &[Acquire, Release, AcqRel, SeqCst, SeqCst, SeqCst]),
    ];
    (0..THREADS, what, 0..LOCATIONS, 0..4usize)
        .prop_map(|(thread, (kind, order), location, age)| (thread, kind, location, order, age))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(8),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The oldest readable store is allowed, and the one before it is not.
    #[test]
    fn a_load_may_read_just_what_the_axioms_allow(
        operations in prop::collection::vec(operation(), 0..KEPT_STORES),
    ) {
        let mut machine = Machine::new();
        for (thread, kind, location, order, age) in operations {
            machine.run(thread, kind, location, order, age);
        }
        prop_assert!(is_allowed(&machine.events), "{:#?}", machine.events);
        for (thread, location) in pairs(THREADS).filter(|it| it.1 < LOCATIONS) {
            for order in [Order::Relaxed, Order::SeqCst] {
                let age = machine.oldest(thread, location, order);
                let oldest = machine.locations[location].at(age).0;
                let allows = |place| {
                    let read = Some(place);
                    let load = Event { thread, kind: Kind::Load, location, order, read, wrote: None };
                    is_allowed(&[&machine.events[..], &[load]].concat())
                };
                let reads = |place| machine.events.iter().filter(move |it| {
                    (it.thread, it.location, it.read) == (thread, location, Some(place))
                });
                prop_assert!(allows(oldest));
                if let Some(older) = oldest.checked_sub(1) {
                    prop_assert!(!allows(older) || reads(older).count() >= STALE_READS.into());
                }
            }
        }
    }
}

#[test]
fn a_thread_that_keeps_reading_comes_to_the_latest_store() {
    let mut machine = Machine::new();
    (0..100).for_each(|_| machine.run(0, Kind::Store, 0, Order::Relaxed, 0));
    assert_eq!(machine.oldest(1, 0, Order::Relaxed), KEPT_STORES - 1);
    for _ in 0..(KEPT_STORES - 1) * usize::from(STALE_READS) {
        machine.run(1, Kind::Load, 0, Order::Relaxed, usize::MAX);
    }
    assert_eq!(machine.oldest(1, 0, Order::Relaxed), 0);
    machine.timeline.settle();
    assert_eq!(machine.oldest(2, 0, Order::Relaxed), 0);
}

#[test]
fn a_fence_still_counts_once_it_is_forgotten() {
    let mut machine = Machine::new();
    machine.run(0, Kind::Store, 0, Order::Relaxed, 0);
    machine.run(0, Kind::Fence, 0, Order::SeqCst, 0);
    machine.run(1, Kind::Fence, 0, Order::SeqCst, 0);
    (0..1000).for_each(|_| machine.run(2, Kind::Fence, 0, Order::SeqCst, 0));
    assert_eq!(machine.oldest(1, 0, Order::Relaxed), 0);
}
