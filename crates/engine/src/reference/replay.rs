//! Plays an execution on the engine.

use super::execution::{ATOMICS, LOCKS, Op, Step};
use super::{ByteSet, Memory};
use crate::time::Epoch;
use crate::{Atomic, IdPool, Lock, ThreadClocks};

pub struct Replay<M> {
    memory: M,
    ids: IdPool,
    /// Each thread, with the epoch of its last access.
    threads: Vec<(ThreadClocks, Epoch)>,
    atomics: [Atomic; ATOMICS.len()],
    locks: [Lock; LOCKS],
}

impl<M: Memory> Replay<M> {
    pub fn new(memory: M) -> Self {
        let mut ids = IdPool::new();
        let main = ThreadClocks::new(ids.fresh().expect("the pool is new"));
        Self {
            memory,
            ids,
            threads: vec![(main, Epoch::ORIGIN)],
            atomics: Default::default(),
            locks: Default::default(),
        }
    }

    pub fn step(&mut self, step: Step) -> ByteSet {
        let (thread, last_access) = &mut self.threads[step.thread];
        if let Op::Load(object, order) | Op::Modify(object, order) = step.op
            && !thread.has_observed(self.atomics[object].release_epoch(), order.load())
        {
            self.atomics[object].load(thread, order.load());
        }
        let racy = step.op.access().map_or(0, |access| {
            *last_access = thread.epoch();
            self.memory.access(thread, access)
        });
        match step.op {
            Op::Plain(_) | Op::Load(..) => {}
            Op::Store(object, order) => self.atomics[object].store(thread, order.store()),
            Op::Modify(object, order) => self.atomics[object].modify(thread, order.store()),
            Op::Fence(order) => thread.fence(order),
            Op::Lock(lock, _)
                if self.locks[lock]
                    .release_epoch()
                    .happens_before(thread.clock()) => {}
            Op::Lock(lock, mode) => self.locks[lock].lock(thread, mode),
            Op::Unlock(lock, mode) => self.locks[lock].unlock(thread, mode),
            Op::Spawn => {
                let start = self.ids.take(thread.clock()).expect("executions are short");
                let child = thread.spawn(start);
                self.threads.push((child, Epoch::ORIGIN));
            }
            Op::Join(other) => {
                let ended = self.threads[other].0.clone();
                self.threads[step.thread].0.join(&ended);
                self.retire(other);
            }
            Op::Vanish => self.retire(step.thread),
        }
        racy
    }

    fn retire(&mut self, thread: usize) {
        let (ended, last_access) = &self.threads[thread];
        self.ids.retire(ended, *last_access != ended.epoch());
    }
}
