//! The idioms by which one thread orders another, and their near misses.

use super::Generator;
use super::accesses::{ORDERS, SIZES};
use crate::naive::Access;
use crate::program::Order::{AcqRel, Acquire, Consume, Relaxed, Release, SeqCst};
use crate::program::{Block, Mode, Op, Outcome, Span, Step, Thread};

const FLAGS: usize = 20;
const FLAG_STRIDE: usize = 16;
pub const FLAG_BYTES: usize = FLAGS * FLAG_STRIDE;

impl Generator {
    pub(super) fn any_flag(&mut self) -> Span {
        let index = self.rng.usize(..FLAGS);
        Span::new(
            self.tools.flags,
            index * FLAG_STRIDE,
            SIZES[index % SIZES.len()],
        )
    }

    pub(super) fn knows(&self, thread: Thread, access: &Access) -> bool {
        self.machine.naive.clock(thread).has_seen(access)
    }

    /// A release that no thread need acquire. What the thread does next is in a new epoch.
    pub(super) fn release_something(&mut self, thread: Thread) {
        let flag = self.any_flag();
        let op = self.pick(&[Op::Fence(Release), Op::Store(flag, Release)]);
        self.emit(thread, op);
    }

    /// Makes `access` happen before the next step of `thread`, if that can be done.
    pub(super) fn order_after(&mut self, thread: Thread, access: &Access) {
        const ATTEMPTS: usize = 6;
        for _ in 0..ATTEMPTS {
            if self.knows(thread, access) || !self.machine.is_runnable(thread) {
                return;
            }
            let mut informed = self.machine.runnable();
            informed.retain(|&it| self.knows(it, access));
            if informed.is_empty() {
                self.emit(thread, Op::Join(access.thread));
                return;
            }
            let is_direct = informed.contains(&access.thread) && self.chance(85);
            let from = if is_direct {
                access.thread
            } else {
                self.pick(&informed)
            };
            self.communicate(from, thread);
        }
    }

    /// Takes the step, once all that it would race with has been ordered before it.
    pub(super) fn emit_in_order(&mut self, thread: Thread, op: Op) -> bool {
        for rival in self.machine.rivals(Step { thread, op }).iter().rev() {
            self.order_after(thread, rival);
        }
        self.emit_if_ordered(thread, op)
    }

    /// Goes through an idiom that mostly orders `from` before `to`, and sometimes only looks so.
    pub(super) fn communicate(&mut self, from: Thread, to: Thread) {
        if from == to || !self.machine.is_runnable(from) || !self.machine.is_runnable(to) {
            return;
        }
        let mutex = self.pick(&self.tools.mutexes.clone());
        match self.rng.u32(..20) {
            0..3 => self.pass_lock(from, to, mutex, [Mode::Exclusive; 2]),
            3 => {
                let modes = [(); 2].map(|()| self.pick(&[Mode::Exclusive, Mode::Shared]));
                self.pass_lock(from, to, self.tools.rwlock, modes);
            }
            4 => self.pass_condition(from, to, mutex),
            5 => {
                self.emit(from, Op::Post(self.tools.semaphore));
                self.emit(to, Op::Take(self.tools.semaphore));
            }
            6 => {
                for thread in self.pick(&[[from, to], [to, from]]) {
                    self.emit(thread, Op::Arrive(self.tools.barrier));
                }
            }
            _ => self.pass_flag(from, to),
        }
    }

    fn pass_flag(&mut self, from: Thread, to: Thread) {
        let flag = self.any_flag();
        let mut order = self.pick(&[Release, AcqRel, SeqCst]);
        if self.chance(10) {
            order = self.pick(&ORDERS);
        } else if self.chance(25) {
            self.emit(from, Op::Fence(order));
            order = Relaxed;
        }
        let op = self.atomic(flag, true, order);
        self.emit(from, op);

        // A further write continues the release sequence, or ends it.
        if self.chance(12) {
            let other = if self.chance(50) {
                from
            } else {
                self.any_thread()
            };
            let op = self.atomic(flag, true, Relaxed);
            self.emit(other, op);
        }

        let mut order = self.pick(&[Consume, Acquire, AcqRel, SeqCst]);
        let mut fence = None;
        if self.chance(10) {
            order = self.pick(&ORDERS);
        } else if self.chance(25) {
            (order, fence) = (Relaxed, Some(Op::Fence(order)));
        }
        let op = match self.chance(70) {
            true => self.atomic_read(flag, order),
            false => self.atomic_modify(flag, order),
        };
        for op in [op].into_iter().chain(fence) {
            self.emit(to, op);
        }
    }

    fn pass_lock(&mut self, from: Thread, to: Thread, lock: Block, modes: [Mode; 2]) {
        self.emit(from, Op::Lock(lock, modes[0]));
        let is_contended = self.chance(15) && self.emit(to, Op::Lock(lock, modes[1]));
        self.emit(from, Op::Unlock(lock));
        if !is_contended {
            let attempt = Op::TryLock(lock, modes[1], Outcome::Succeeds);
            let op = self.pick(&[Op::Lock(lock, modes[1]), attempt]);
            self.emit(to, op);
        }
        self.emit(to, Op::Unlock(lock));
    }

    fn pass_condition(&mut self, from: Thread, to: Thread, mutex: Block) {
        let condition = self.tools.condition;
        let (lock, unlock) = (Op::Lock(mutex, Mode::Exclusive), Op::Unlock(mutex));
        let signal = self.pick(&[Op::Signal(condition), Op::Broadcast(condition)]);
        self.emit(to, lock);
        self.emit(to, Op::Wait(condition, mutex));
        let signalling = [
            &[lock, signal, unlock][..],
            &[lock, unlock, signal],
            &[signal],
        ];
        for &op in self.pick(&signalling) {
            self.emit(from, op);
        }
        self.emit(to, unlock);
    }
}
