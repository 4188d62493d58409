//! Keeps every step, and works out happens-before from the standard's wording, with no clocks.

use super::ByteSet;
use super::execution::{Op, Step};
use crate::{AccessKind, LockMode, Order};

/// A set of steps, by index.
type Steps = u128;

pub struct Verdict {
    /// The bytes on which the step races with an earlier one.
    pub racy: ByteSet,
    /// The bytes that its thread has accessed, at least as strongly, since its last release.
    pub repeated: ByteSet,
}

#[derive(Default)]
pub struct Naive {
    steps: Vec<Step>,
    /// For each step, itself and all that happens before it.
    before: Vec<Steps>,
}

fn acquires(order: Order) -> bool {
    matches!(order, Order::Acquire | Order::AcqRel | Order::SeqCst)
}

fn releases(order: Order) -> bool {
    matches!(order, Order::Release | Order::AcqRel | Order::SeqCst)
}

fn is_release(op: Op) -> bool {
    match op {
        Op::Store(_, order) | Op::Modify(_, order) | Op::Fence(order) => releases(order),
        Op::Unlock(..) | Op::Spawn => true,
        _ => false,
    }
}

fn conflict(a: AccessKind, b: AccessKind) -> bool {
    use AccessKind::{AtomicWrite, Read, Write};
    matches!(
        (a, b),
        (Write, _) | (_, Write) | (AtomicWrite, Read) | (Read, AtomicWrite)
    )
}

impl Naive {
    pub fn step(&mut self, step: Step) -> Verdict {
        let now = self.steps.len();
        self.steps.push(step);
        let edges = self.edges_into(now).into_iter();
        let before = edges.fold(1 << now, |set: Steps, from| set | self.before[from]);
        self.before.push(before);

        let mut verdict = Verdict {
            racy: 0,
            repeated: 0,
        };
        let Some(access) = step.op.access() else {
            return verdict;
        };
        for (index, earlier) in self.steps[..now].iter().enumerate() {
            if let Some(other) = earlier.op.access() {
                let shared = other.bytes() & access.bytes();
                if before & 1 << index == 0 && conflict(other.kind, access.kind) {
                    verdict.racy |= shared;
                }
                let as_strong = other.kind == access.kind
                    || other.kind == AccessKind::Write
                    || access.kind == AccessKind::AtomicRead;
                if earlier.thread == step.thread && as_strong {
                    verdict.repeated |= shared;
                }
            }
            if earlier.thread == step.thread && is_release(earlier.op) {
                verdict.repeated = 0;
            }
        }
        verdict
    }

    /// The steps that are sequenced before `now` or synchronise with it.
    fn edges_into(&self, now: usize) -> Vec<usize> {
        let Step { thread, op } = self.steps[now];
        let mut edges = self.life_of(thread, now);
        match op {
            Op::Join(other) => edges.extend(self.life_of(other, now)),
            Op::Lock(lock, mode) => edges.extend(self.matching(now, |step| {
                matches!(step.op, Op::Unlock(other, held) if other == lock
                    && (mode, held) != (LockMode::Shared, LockMode::Shared))
            })),
            Op::Load(_, order) | Op::Modify(_, order) if acquires(order) => {
                edges.extend(self.releases_read_by(now));
            }
            Op::Fence(order) if acquires(order) => {
                for read in self.matching(now, |step| step.thread == thread) {
                    edges.extend(self.releases_read_by(read));
                }
            }
            _ => {}
        }
        edges
    }

    /// The creation of `thread`, and its steps before `end`.
    fn life_of(&self, thread: usize, end: usize) -> Vec<usize> {
        let spawns = self.matching(end, |step| matches!(step.op, Op::Spawn));
        let mut life = self.matching(end, |step| step.thread == thread);
        life.extend(thread.checked_sub(1).map(|nth| spawns[nth]));
        life
    }

    /// The release operations and release fences whose sequences include the value that was read.
    fn releases_read_by(&self, read: usize) -> Vec<usize> {
        let (Op::Load(object, _) | Op::Modify(object, _)) = self.steps[read].op else {
            return Vec::new();
        };
        let writes = self.matching(
            read,
            |step| matches!(step.op, Op::Store(other, _) | Op::Modify(other, _) if other == object),
        );
        let mut heads = Vec::new();
        for write in writes.into_iter().rev() {
            let Step { thread, op } = self.steps[write];
            heads.extend(is_release(op).then_some(write));
            heads.extend(self.matching(write, |step| {
                step.thread == thread && matches!(step.op, Op::Fence(order) if releases(order))
            }));
            if matches!(op, Op::Store(..)) {
                break;
            }
        }
        heads
    }

    fn matching(&self, end: usize, test: impl Fn(&Step) -> bool) -> Vec<usize> {
        (0..end).filter(|&index| test(&self.steps[index])).collect()
    }
}
