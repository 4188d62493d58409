use super::*;
use crate::Order::{self, Acquire, Relaxed, Release};
use crate::{Atomic, IdPool};

const FLAG: usize = 8;
const RELAY: usize = 16;

/// Runs steps on the engine, and keeps them as a live run does: without ranks.
struct Run {
    clocks: [ThreadClocks; 3],
    steps: [Vec<Step<()>>; 3],
    atomics: BTreeMap<usize, Atomic>,
}

impl Run {
    fn new() -> Self {
        let mut ids = IdPool::new();
        Self {
            clocks: [0; 3].map(|_| ThreadClocks::new(ids.fresh().unwrap())),
            steps: Default::default(),
            atomics: BTreeMap::new(),
        }
    }

    fn note(&mut self, thread: usize, operation: Operation, address: usize) {
        let epoch = self.clocks[thread].epoch();
        self.steps[thread].push(Step {
            operation,
            address,
            epoch,
            rank: 0,
            place: (),
        });
    }

    fn store(mut self, thread: usize, address: usize, order: Order) -> Self {
        self.note(thread, Operation::store(order.store()), address);
        (self.atomics.entry(address).or_default()).store(&mut self.clocks[thread], order.store());
        self
    }

    fn load(mut self, thread: usize, address: usize, order: Order) -> Self {
        self.note(thread, Operation::load(order.load()), address);
        (self.atomics.entry(address).or_default()).load(&mut self.clocks[thread], order.load());
        self
    }

    fn fence(mut self, thread: usize, order: Order) -> Self {
        self.note(thread, Operation::fence(order.load(), order.store()), 0);
        self.clocks[thread].fence(order);
        self
    }

    /// The threads of the weak steps on the best path, and whether that is tentative.
    fn blame(&self, has_changed: bool) -> Option<(Vec<usize>, bool)> {
        let race = Race {
            threads: &self.steps,
            clocks: &self.clocks[LATER],
            has_changed: &|_| has_changed,
        };
        let path = race.paths().into_iter().next()?;
        let ends = path.links.iter().flat_map(|it| [it.write, it.read]);
        Some((
            ends.filter(|it| it.is_weak).map(|it| it.thread).collect(),
            path.is_tentative,
        ))
    }
}

#[test]
fn the_ends_that_do_not_release_or_acquire_are_blamed() {
    let blame = |store, load| {
        Run::new()
            .store(0, FLAG, store)
            .load(1, FLAG, load)
            .blame(false)
    };
    assert_eq!(blame(Relaxed, Acquire), Some((vec![0], false)));
    assert_eq!(blame(Release, Relaxed), Some((vec![1], false)));
    assert_eq!(blame(Relaxed, Relaxed), Some((vec![0, 1], true)));
}

#[test]
fn a_fence_makes_its_side_strong() {
    let run = Run::new()
        .fence(0, Release)
        .store(0, FLAG, Relaxed)
        .load(1, FLAG, Relaxed);
    assert_eq!(run.blame(false), Some((vec![1], false)));
    let run = Run::new()
        .store(0, FLAG, Relaxed)
        .load(1, FLAG, Relaxed)
        .fence(1, Acquire);
    assert_eq!(run.blame(false), Some((vec![0], false)));
    let run = Run::new()
        .store(0, FLAG, Relaxed)
        .fence(0, Release)
        .load(1, FLAG, Acquire);
    assert_eq!(run.blame(false), Some((vec![0], false)));
}

#[test]
fn a_load_that_came_before_the_store_is_no_link() {
    assert_eq!(
        Run::new()
            .load(1, FLAG, Relaxed)
            .store(0, FLAG, Release)
            .blame(true),
        None
    );
    assert_eq!(
        Run::new()
            .load(1, FLAG, Acquire)
            .store(0, FLAG, Relaxed)
            .blame(true),
        None
    );
    let mut ranked = Run::new().load(1, FLAG, Acquire).store(0, FLAG, Relaxed);
    (ranked.steps[1][0].rank, ranked.steps[0][0].rank) = (1, 2);
    assert_eq!(ranked.blame(false), None);
}

#[test]
fn a_path_may_pass_through_a_third_thread() {
    let blame = |[first, second, third, fourth]: [Order; 4]| {
        let run = Run::new().store(0, RELAY, first).load(2, RELAY, second);
        run.store(2, FLAG, third)
            .load(1, FLAG, fourth)
            .blame(false)
            .map(|it| it.0)
    };
    assert_eq!(blame([Relaxed, Acquire, Release, Acquire]), Some(vec![0]));
    assert_eq!(blame([Release, Relaxed, Release, Acquire]), Some(vec![2]));
    assert_eq!(blame([Release, Acquire, Relaxed, Acquire]), Some(vec![2]));
    assert_eq!(blame([Release, Acquire, Release, Relaxed]), Some(vec![1]));
}

#[test]
fn the_path_with_the_fewest_weak_steps_comes_first() {
    let run = Run::new().store(0, RELAY, Relaxed).store(0, FLAG, Release);
    let run = run.load(1, FLAG, Relaxed).load(1, RELAY, Relaxed);
    assert_eq!(run.blame(false), Some((vec![1], false)));
}
