//! What is logged comes back, for as long as was promised.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use racewarden_engine::time::Timestamp;
use racewarden_engine::{AccessKind, LockMode};

use super::*;
use crate::stacks::{CallStack, Site};

const CODE: usize = 0x5555_0000_0000;
const DATA: usize = 0x7fff_0000_0000;

impl Context for &Logger {
    fn timestamp(self) -> Timestamp {
        self.timestamp
    }

    fn calls(&self) -> &CallStack {
        &self.calls
    }

    fn locks(self) -> Vec<LoggedLock> {
        self.locks.clone()
    }
}

/// A thread that logs, beside a plain record of what it did.
struct Logger {
    history: Arc<History>,
    log: HistoryWriter,
    locks: Vec<LoggedLock>,
    calls: CallStack,
    stack: Vec<u64>,
    timestamp: Timestamp,
    made: Vec<(Timestamp, Access, Vec<u64>, Vec<LoggedLock>)>,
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
        let log = HistoryWriter::new(limit, true);
        Self {
            history: log.history(),
            log,
            locks: Vec::new(),
            calls: CallStack::default(),
            stack: Vec::new(),
            timestamp: Timestamp(1),
            made: Vec::new(),
            next_address: DATA,
        }
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Call(pc) => {
                self.calls.push(CODE + pc);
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
                self.locks.push(LoggedLock { address, mode });
                self.log.lock_taken(LoggedLock { address, mode });
            }
            Step::Unlock(address) => {
                if let Some(index) = self.locks.iter().rposition(|lock| lock.address == address) {
                    self.locks.remove(index);
                    self.log.lock_dropped(index);
                }
                self.timestamp.0 += address as u32 % 3;
                self.log.set_timestamp(self.timestamp);
            }
            Step::Access { pc, size, write } => {
                let access = self.access(CODE + pc, size, write);
                let stack = [(CODE + pc) as u64]
                    .into_iter()
                    .chain(self.stack.iter().rev().copied());
                self.made
                    .push((self.timestamp, access, stack.collect(), self.locks.clone()));
            }
        }
    }

    fn access(&mut self, pc: usize, size: usize, write: bool) -> Access {
        let kind = if write {
            AccessKind::Write
        } else {
            AccessKind::Read
        };
        let access = Access {
            address: self.next_address,
            size,
            kind,
        };
        self.next_address += size;
        if size > 16 || !size.is_power_of_two() {
            self.log.append(&*self, Site::hook(pc), access);
            return access;
        }
        let entry = || self.log.try_append(access.address, size, write, pc);
        if entry().is_none() && !self.log.try_write_context(&self.calls, pc) {
            self.log.write_context(&*self, pc);
        }
        entry().unwrap().commit();
        access
    }

    fn recalls(&self, index: usize) -> bool {
        let (timestamp, access, stack, locks) = &self.made[index];
        let last_byte = access.address + access.size - 1;
        let found = self
            .history
            .find(*timestamp, last_byte, access.kind, |found| {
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
    const LIMIT: usize = 100_000;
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
