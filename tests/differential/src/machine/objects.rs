//! Mutexes, read/write locks, conditions, barriers and semaphores.
//!
//! At most one thread waits for a mutex or on a condition, so the kernel never chooses whom to wake.

use super::memory::Contents;
use super::{Machine, require};
use crate::naive::{Clock, Kind};
use crate::program::{Block, Mode, Object, Outcome, Span, Thread};

/// Room for any of them.
pub const OBJECT_BYTES: usize = 64;

/// A blocked call that ends with its thread holding `mutex`.
#[derive(Clone, Copy)]
struct Waiter {
    thread: Thread,
    step: usize,
    mutex: Block,
}

#[derive(Clone)]
pub(super) struct ObjectState {
    object: Object,
    /// By exclusive unlocks, by posts, or by the arrivals of a barrier's phase.
    released: Clock,
    released_by_readers: Clock,
    /// Those that hold a lock, or have arrived at a barrier.
    threads: Vec<Thread>,
    mode: Mode,
    /// Of a mutex: who will take it next, at once or after a signal. Of a condition: who waits.
    waiter: Option<Waiter>,
    /// The mutex's waiter has yet to be signalled.
    awaits_signal: bool,
    posts: usize,
}

impl ObjectState {
    pub(super) fn is_in_use(&self) -> bool {
        !self.threads.is_empty() || self.waiter.is_some()
    }

    fn admits(&self, mode: Mode) -> bool {
        self.threads.is_empty() || (self.mode, mode) == (Mode::Shared, Mode::Shared)
    }
}

impl Machine {
    /// A copy of the object's state, to change and then [`put`](Self::put) back.
    fn get(&self, block: Block) -> Option<ObjectState> {
        match &self.live_block(block)?.contents {
            Contents::Object(state) => state.clone(),
            _ => None,
        }
    }

    fn get_as(&self, block: Block, object: Object) -> Option<ObjectState> {
        self.get(block).filter(|it| it.object == object)
    }

    fn put(&mut self, block: Block, state: ObjectState) {
        self.set_contents(block, Contents::Object(Some(state)));
    }

    /// Whether a thread waits on this condition or at this barrier.
    pub fn has_waiter(&self, block: Block) -> bool {
        self.get(block).is_some_and(|it| it.is_in_use())
    }

    fn touch(&mut self, step: usize, thread: Thread, block: Block, kind: Kind) {
        self.naive
            .access(step, thread, Span::new(block, 0, 1), kind);
    }

    /// Any use but initialising and destroying counts as an atomic read.
    fn uses(&mut self, thread: Thread, block: Block) {
        self.touch(self.now(), thread, block, Kind::AtomicRead);
    }

    pub(super) fn init(&mut self, thread: Thread, block: Block, object: Object) -> Option<()> {
        let state = self.live_block(block)?;
        require(matches!(
            state.contents,
            Contents::Nothing | Contents::Object(None)
        ))?;
        require(state.size >= OBJECT_BYTES && !state.is_on_stack())?;
        self.touch(self.now(), thread, block, Kind::Write);
        let state = ObjectState {
            object,
            released: Clock::default(),
            released_by_readers: Clock::default(),
            threads: Vec::new(),
            mode: Mode::Exclusive,
            waiter: None,
            awaits_signal: false,
            posts: 0,
        };
        self.put(block, state);
        Some(())
    }

    pub(super) fn destroy(&mut self, thread: Thread, block: Block) -> Option<()> {
        require(!self.get(block)?.is_in_use())?;
        self.touch(self.now(), thread, block, Kind::Write);
        self.set_contents(block, Contents::Object(None));
        Some(())
    }

    /// A lock that `thread` may ask for in `mode`.
    fn lockable(&self, thread: Thread, lock: Block, mode: Mode) -> Option<ObjectState> {
        let state = self.get(lock)?;
        let has_mode = state.object == Object::RwLock
            || state.object == Object::Mutex && mode == Mode::Exclusive;
        (has_mode && !state.threads.contains(&thread)).then_some(state)
    }

    /// An exclusive unlock happens before every later lock, and a shared one before exclusive locks
    /// only. A lock does not order its own initialisation, so the use comes first.
    fn grant(&mut self, step: usize, thread: Thread, lock: Block, mode: Mode) -> Option<()> {
        let mut state = self.get(lock)?;
        self.touch(step, thread, lock, Kind::AtomicRead);
        self.naive.acquire(thread, &state.released);
        if mode == Mode::Exclusive {
            self.naive.acquire(thread, &state.released_by_readers);
        }
        state.threads.push(thread);
        state.mode = mode;
        self.threads[thread].locks_held += 1;
        self.put(lock, state);
        Some(())
    }

    /// Gives a mutex to its waiter, if that needs nothing more.
    fn serve_waiter(&mut self, mutex: Block) -> Option<()> {
        let mut state = self.get(mutex)?;
        let is_due = state.threads.is_empty() && !state.awaits_signal;
        if let Some(waiter) = state.waiter.take_if(|_| is_due) {
            self.put(mutex, state);
            self.grant(waiter.step, waiter.thread, mutex, Mode::Exclusive)?;
            self.wake(waiter.thread);
        }
        Some(())
    }

    pub(super) fn lock(&mut self, thread: Thread, lock: Block, mode: Mode) -> Option<()> {
        let (mut state, step) = (self.lockable(thread, lock, mode)?, self.now());
        if state.admits(mode) {
            return self.grant(step, thread, lock, mode);
        }
        require(state.object == Object::Mutex && state.waiter.is_none())?;
        require(self.may_stop(thread, 0))?;
        state.waiter = Some(Waiter {
            thread,
            step,
            mutex: lock,
        });
        self.put(lock, state);
        self.block(thread);
        Some(())
    }

    pub(super) fn try_lock(
        &mut self,
        thread: Thread,
        lock: Block,
        mode: Mode,
        outcome: Outcome,
    ) -> Option<()> {
        let succeeds = outcome == Outcome::Succeeds;
        require(self.lockable(thread, lock, mode)?.admits(mode) == succeeds)?;
        if succeeds {
            return self.grant(self.now(), thread, lock, mode);
        }
        self.touch(self.now(), thread, lock, Kind::OptionalAtomicRead);
        Some(())
    }

    pub(super) fn unlock(&mut self, thread: Thread, lock: Block) -> Option<()> {
        let mut state = self.get(lock)?;
        require(matches!(state.object, Object::Mutex | Object::RwLock))?;
        require(state.threads.contains(&thread))?;
        self.uses(thread, lock);
        let released = match state.mode {
            Mode::Exclusive => &mut state.released,
            Mode::Shared => &mut state.released_by_readers,
        };
        self.naive.release(thread, released);
        state.threads.retain(|&it| it != thread);
        self.threads[thread].locks_held -= 1;
        self.put(lock, state);
        self.serve_waiter(lock)
    }

    /// The condition and the mutex, if `thread` holds the mutex and nobody waits for either.
    fn waitable(&self, thread: Thread, condition: Block, mutex: Block) -> Option<[ObjectState; 2]> {
        let both = [
            self.get_as(condition, Object::Condition)?,
            self.get_as(mutex, Object::Mutex)?,
        ];
        (both[1].threads == [thread] && both.iter().all(|it| it.waiter.is_none())).then_some(both)
    }

    pub(super) fn wait(&mut self, thread: Thread, condition: Block, mutex: Block) -> Option<()> {
        let [mut on_condition, mut on_mutex] = self.waitable(thread, condition, mutex)?;
        require(self.may_stop(thread, 1))?;
        let waiter = Some(Waiter {
            thread,
            step: self.now(),
            mutex,
        });
        (on_condition.waiter, on_mutex.waiter, on_mutex.awaits_signal) = (waiter, waiter, true);
        self.put(condition, on_condition);
        self.put(mutex, on_mutex);
        self.uses(thread, condition);
        self.block(thread);
        self.unlock(thread, mutex)
    }

    pub(super) fn time_out(
        &mut self,
        thread: Thread,
        condition: Block,
        mutex: Block,
    ) -> Option<()> {
        self.waitable(thread, condition, mutex)?;
        self.uses(thread, condition);
        self.unlock(thread, mutex)?;
        self.grant(self.now(), thread, mutex, Mode::Exclusive)
    }

    /// A signal orders nothing.
    pub(super) fn signal(&mut self, thread: Thread, condition: Block) -> Option<()> {
        let mut state = self.get_as(condition, Object::Condition)?;
        self.uses(thread, condition);
        if let Some(Waiter { mutex, .. }) = state.waiter.take() {
            self.put(condition, state);
            let on_mutex = ObjectState {
                awaits_signal: false,
                ..self.get(mutex)?
            };
            self.put(mutex, on_mutex);
            self.serve_waiter(mutex)?;
        }
        Some(())
    }

    /// The arrivals of one phase happen before its departures.
    pub(super) fn arrive(&mut self, thread: Thread, barrier: Block) -> Option<()> {
        let mut state = self.get(barrier)?;
        let Object::Barrier { parties } = state.object else {
            return None;
        };
        let is_last = state.threads.len() + 1 == parties;
        require(is_last || self.may_stop(thread, 0))?;
        self.uses(thread, barrier);
        self.naive.release(thread, &mut state.released);
        if is_last {
            let phase = std::mem::take(&mut state.released);
            self.naive.acquire(thread, &phase);
            for party in state.threads.drain(..) {
                self.naive.acquire(party, &phase);
                self.wake(party);
            }
        } else {
            state.threads.push(thread);
            self.block(thread);
        }
        self.put(barrier, state);
        Some(())
    }

    pub(super) fn post(&mut self, thread: Thread, semaphore: Block) -> Option<()> {
        let mut state = self.get_as(semaphore, Object::Semaphore)?;
        self.uses(thread, semaphore);
        self.naive.release(thread, &mut state.released);
        state.posts += 1;
        self.put(semaphore, state);
        Some(())
    }

    /// Every earlier post happens before it.
    pub(super) fn take_post(&mut self, thread: Thread, semaphore: Block) -> Option<()> {
        let mut state = self.get_as(semaphore, Object::Semaphore)?;
        state.posts = state.posts.checked_sub(1)?;
        self.naive.acquire(thread, &state.released);
        self.uses(thread, semaphore);
        self.put(semaphore, state);
        Some(())
    }
}
