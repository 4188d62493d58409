//! Asynchronous queues.
//!
//! A queue starts with its mutex, so its address is that lock's. Pushing releases to the address, and
//! popping acquires it. The mutex would also order each consumer after the last, and so hide races between
//! the jobs of a pool. Consumers therefore release to a second object, which only a thread that locks the
//! queue or asks for its length acquires.

use std::ffi::c_int;

use racewarden_engine::LockMode::Exclusive;

use super::{Flag, GLIB, Word, Wrapped};

fn consumers_of(queue: usize) -> usize {
    queue + size_of::<usize>()
}

impl Wrapped {
    /// `push` calls the function that ends in `_unlocked`, or is it.
    fn pushes(self, queue: usize, push: impl FnOnce()) {
        if self.is_nested() {
            return push();
        }
        self.releases(queue);
        self.hidden(None, push);
    }

    /// `pop` may wait for an item, and gives up the queue's lock meanwhile.
    fn pops(self, queue: usize, pop: impl FnOnce() -> Word) -> Word {
        if self.is_nested() {
            return pop();
        }
        if !self.is_internal() {
            self.releases(consumers_of(queue));
        }
        let item = match self.held_mode(queue) {
            Some(mode) => {
                self.releases(queue);
                self.waits_with(queue, mode, pop)
            }
            None => self.hidden(None, pop),
        };
        if item != 0 || !self.is_internal() {
            self.acquires(queue);
        }
        item
    }

    fn sees_whole(self, queue: usize) {
        self.acquires(queue);
        self.acquires(consumers_of(queue));
    }
}

library! { QUEUES, sonames: GLIB, own_calls: Unchecked, extras: [DirectCalls]; call, real;
    /// A thread pool takes its queue's lock unseen.
    fn g_async_queue_lock(queue: usize) {
        if call.is_internal() {
            return call.hidden(None, || real(queue));
        }
        call.locks(queue, Exclusive, || real(queue));
        call.makes_monitor(queue);
        call.sees_whole(queue);
    }

    fn g_async_queue_unlock(queue: usize) {
        if call.held_mode(queue).is_some() {
            call.releases(queue);
            call.unlocking(queue, Exclusive);
        }
        call.hidden(None, || real(queue));
    }

    fn g_async_queue_push[
        "g_async_queue_push", "g_async_queue_push_unlocked", "g_async_queue_push_front",
        "g_async_queue_push_front_unlocked",
    ](queue: usize, item: Word) {
        call.pushes(queue, || real(queue, item))
    }

    /// The program's function compares the items that are there, and the lock is held.
    fn g_async_queue_sort["g_async_queue_sort_unlocked", "g_async_queue_push_sorted_unlocked"](queue: usize, a: Word, b: Word, c: Word) {
        call.acquires(queue);
        real(queue, a, b, c);
        call.releases(queue);
    }

    fn g_async_queue_pop["g_async_queue_pop", "g_async_queue_pop_unlocked"](queue: usize) -> Word {
        call.pops(queue, || real(queue))
    }

    fn g_async_queue_try_pop["g_async_queue_try_pop", "g_async_queue_try_pop_unlocked"](queue: usize) -> Word {
        call.pops(queue, || real(queue))
    }

    fn g_async_queue_timeout_pop[
        "g_async_queue_timeout_pop", "g_async_queue_timeout_pop_unlocked", "g_async_queue_timed_pop",
        "g_async_queue_timed_pop_unlocked",
    ](queue: usize, limit: Word) -> Word {
        call.pops(queue, || real(queue, limit))
    }

    fn g_async_queue_remove(queue: usize, item: Word) -> Flag {
        call.acquires_when(queue, call.hidden(None, || real(queue, item)))
    }

    /// It counts the consumers that wait.
    fn g_async_queue_length(queue: usize) -> c_int {
        let length = call.hidden(None, || real(queue));
        if !call.is_internal() {
            call.sees_whole(queue);
        }
        length
    }

    /// See `g_mutex_clear`.
    fn g_async_queue_unref(queue: usize) {
        call.releases(queue);
        real(queue);
    }
}
