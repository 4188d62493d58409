//! What is logged comes back, for as long as was promised.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::locks::LockSite;
use crate::stacks::{CallStack, Site, StackId};

const CODE: usize = 0x5555_0000_0000;
const DATA: usize = 0x7fff_0000_0000;

/// A thread that logs, beside a plain record of what it did.
struct Logger {
    history: Arc<History>,
    log: Log,
    calls: CallStack,
    stack: Vec<u64>,
    epoch: Epoch,
    made: Vec<(Epoch, Access, Vec<u64>, Vec<HeldLock>)>,
    next_address: usize,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Call(usize),
    Return(usize),
    Lock(usize, bool),
    Unlock(usize),
    Access { pc: usize, size: usize, write: bool },
}

impl Logger {
    fn new(limit: u64) -> Self {
        let history = Arc::<History>::default();
        Self {
            log: Log::new(Arc::clone(&history), limit, true),
            history,
            calls: CallStack::default(),
            stack: Vec::new(),
            epoch: Epoch(1),
            made: Vec::new(),
            next_address: DATA,
        }
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Call(pc) => {
                self.calls.grow_and_push(CODE + pc);
                self.stack.push((CODE + pc) as u64);
                self.log.context_changed();
            }
            Step::Return(count) => {
                for _ in 0..count.min(self.stack.len()) {
                    self.stack.pop();
                    self.calls.pop();
                    self.log.context_changed();
                }
            }
            Step::Lock(address, shared) => {
                let mode = if shared {
                    LockMode::Shared
                } else {
                    LockMode::Exclusive
                };
                let site = LockSite {
                    address,
                    stack: StackId::ROOT,
                };
                self.log.locked(Held {
                    lock: racewarden_engine::LockId(address as u64),
                    mode,
                    site,
                });
            }
            Step::Unlock(address) => {
                if let Some(index) = self
                    .log
                    .holds()
                    .position(|hold| hold.site.address == address)
                {
                    self.log.unlocked(index);
                }
                self.epoch.0 += 1;
                self.log.context_changed();
            }
            Step::Access { pc, size, write } => {
                let access = self.access(CODE + pc, size, write);
                let stack = [(CODE + pc) as u64]
                    .into_iter()
                    .chain(self.stack.iter().rev().copied());
                self.made.push((
                    self.epoch,
                    access,
                    stack.collect(),
                    self.log.holds().iter().map(HeldLock::from).collect(),
                ));
            }
        }
    }

    fn access(&mut self, pc: usize, size: usize, write: bool) -> Access {
        let action = if write { Action::Write } else { Action::Read };
        let access = Access {
            address: self.next_address,
            size,
            action,
        };
        self.next_address += size;
        if size > 16 || !size.is_power_of_two() {
            self.log
                .long(self.epoch, &mut self.calls, Site::hook(pc), access);
            return access;
        }
        if self.log.prepare(access.address, size, write, pc).is_none()
            && !self.log.try_rebase(self.epoch, &mut self.calls, pc)
        {
            self.log.rebase(self.epoch, &mut self.calls, pc);
        }
        let record = self.log.prepare(access.address, size, write, pc).unwrap();
        self.log.commit(&record);
        access
    }

    fn recalls(&self, index: usize) -> bool {
        let (epoch, access, stack, locks) = &self.made[index];
        let last_byte = access.address + access.size - 1;
        let found = self
            .history
            .find(*epoch, last_byte, access.action, |found| {
                assert_eq!(
                    (found.access(), &found.stack().collect(), &found.locks()),
                    (*access, stack, locks)
                );
            });
        found.is_some()
    }
}

fn any_step() -> impl Strategy<Value = Step> {
    let size = prop::sample::select(vec![1, 2, 4, 8, 16, 3, 64, 65, 2047, 2048, 1 << 20]);
    prop_oneof![
        4 => (0..1usize << 20).prop_map(Step::Call),
        2 => (1..4usize).prop_map(Step::Return),
        1 => (1..5usize, any::<bool>()).prop_map(|(lock, shared)| Step::Lock(lock, shared)),
        2 => (1..5usize).prop_map(Step::Unlock),
        6 => (0..20_000usize, size, any::<bool>()).prop_map(|(pc, size, write)| Step::Access { pc, size, write }),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 40,
        rng_seed: RngSeed::Fixed(0x10c),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_access_comes_back_with_its_stack_and_locks(steps in prop::collection::vec(any_step(), 0..2000)) {
        let mut logger = Logger::new(1 << 20);
        for step in steps {
            logger.take(step);
            prop_assert!(logger.made.is_empty() || logger.recalls(logger.made.len() - 1));
        }
        prop_assert!((0..logger.made.len()).all(|index| logger.recalls(index)));
    }
}

#[test]
fn deep_stacks_and_many_locks_come_back() {
    let mut logger = Logger::new(1 << 20);
    let write = Step::Access {
        pc: 1,
        size: 4,
        write: true,
    };
    for index in 1..=20_000 {
        logger.take(Step::Call(index));
        logger.take(Step::Lock(index, false));
    }
    for step in [
        Step::Call(1),
        Step::Return(15_000),
        Step::Unlock(19_000),
        Step::Lock(7, true),
        Step::Unlock(2),
    ] {
        logger.take(step);
        logger.take(write);
    }
    assert!((0..logger.made.len()).all(|index| logger.recalls(index)));
}

#[test]
fn the_ring_keeps_its_limit_of_events_and_little_more() {
    const LIMIT: usize = 50_000;
    for (size, stride) in [(8, 0), (8, 10_000), (4096, 0)] {
        let mut logger = Logger::new(LIMIT as u64);
        for index in 0..4 * LIMIT {
            logger.take(Step::Access {
                pc: index % 2 * stride,
                size,
                write: true,
            });
        }
        assert!(logger.recalls(3 * LIMIT));
        assert!(!logger.recalls(2 * LIMIT));
    }
}
