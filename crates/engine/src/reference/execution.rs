//! Random executions that a real program could have.

use proptest::prelude::*;
use proptest::sample::select;

use super::{Access, MEMORY_BYTES};
use crate::{AccessKind, LockMode, Order};

/// The offset and size of each atomic object. Plain accesses reach them too.
pub const ATOMICS: [(usize, usize); 3] = [(0, 8), (12, 4), (16, 16)];
pub const LOCKS: usize = 2;

/// Threads are numbered in order of creation, from 0.
#[derive(Clone, Copy, Debug)]
pub enum Op {
    Plain(Access),
    /// Also a compare-exchange that fails.
    Load(usize, Order),
    Store(usize, Order),
    Modify(usize, Order),
    Fence(Order),
    Lock(usize, LockMode),
    Unlock(usize, LockMode),
    Spawn,
    Join(usize),
    /// The thread ends, and nobody will join it.
    Vanish,
}

impl Op {
    pub fn access(self) -> Option<Access> {
        let (object, kind) = match self {
            Self::Plain(access) => return Some(access),
            Self::Load(object, _) => (object, AccessKind::AtomicRead),
            Self::Store(object, _) | Self::Modify(object, _) => (object, AccessKind::AtomicWrite),
            _ => return None,
        };
        let (offset, size) = ATOMICS[object];
        Some(Access { offset, size, kind })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub thread: usize,
    pub op: Op,
}

/// Wishes of the form "the nth live thread does this". Any sublist is valid, so it shrinks well.
#[derive(Clone, Debug)]
pub struct Execution(Vec<(usize, Op)>);

impl Execution {
    pub fn strategy() -> impl Strategy<Value = Self> {
        // Few bytes make crowded words; few writes make long runs of readers.
        (select(vec![8, 24, MEMORY_BYTES]), select(vec![0.05, 0.5])).prop_flat_map(
            |(reach, writes)| {
                prop::collection::vec((0..60usize, any_op(reach, writes)), 0..120).prop_map(Self)
            },
        )
    }

    /// The wishes that can be granted, after two threads have been started.
    pub fn steps(&self) -> Vec<Step> {
        let mut live: Vec<usize> = vec![0];
        let mut started = 1;
        let mut held: Vec<(usize, usize, LockMode)> = Vec::new();
        let mut steps = Vec::new();
        for &(choice, mut op) in [(0, Op::Spawn); 2].iter().chain(&self.0) {
            let thread = live[choice % live.len()];
            match op {
                Op::Lock(lock, mode) => {
                    let excludes = |other| mode == LockMode::Exclusive || other != mode;
                    if let Some(index) = held.iter().position(|h| (h.0, h.1) == (thread, lock)) {
                        op = Op::Unlock(lock, held.remove(index).2);
                    } else if held.iter().any(|h| h.1 == lock && excludes(h.2)) {
                        continue;
                    } else {
                        held.push((thread, lock, mode));
                    }
                }
                Op::Spawn => {
                    live.push(started);
                    started += 1;
                }
                Op::Join(other) if live[other % live.len()] != thread => {
                    op = Op::Join(live.remove(other % live.len()));
                }
                Op::Vanish if live.len() > 1 => live.retain(|&other| other != thread),
                Op::Join(_) | Op::Vanish => continue,
                _ => {}
            }
            steps.push(Step { thread, op });
        }
        steps
    }
}

fn any_op(reach: usize, writes: f64) -> impl Strategy<Value = Op> {
    use Order::{AcqRel, Acquire, Relaxed, Release, SeqCst};
    let order = || select(vec![Relaxed, Relaxed, Acquire, Release, AcqRel, SeqCst]);
    let object = || 0..ATOMICS.len();
    let mode = select(vec![LockMode::Exclusive, LockMode::Shared]);
    let size = select(vec![1, 1, 2, 4, 4, 8, 8, 16, 21, MEMORY_BYTES]);
    let plain = (0..reach, size, any::<bool>(), prop::bool::weighted(writes)).prop_map(
        move |(distance, size, aligned, write)| {
            let offset = MEMORY_BYTES - reach + distance;
            let offset = if aligned {
                offset - offset % size
            } else {
                offset
            };
            Op::Plain(Access {
                offset,
                size: size.min(MEMORY_BYTES - offset),
                kind: if write {
                    AccessKind::Write
                } else {
                    AccessKind::Read
                },
            })
        },
    );
    prop_oneof![
        20 => plain,
        5 => (object(), order()).prop_map(|(object, order)| Op::Load(object, order)),
        3 => (object(), order()).prop_map(|(object, order)| Op::Store(object, order)),
        4 => (object(), order()).prop_map(|(object, order)| Op::Modify(object, order)),
        4 => order().prop_map(Op::Fence),
        8 => (0..LOCKS, mode).prop_map(|(lock, mode)| Op::Lock(lock, mode)),
        2 => Just(Op::Spawn),
        1 => (0..60usize).prop_map(Op::Join),
        1 => Just(Op::Vanish),
    ]
}
