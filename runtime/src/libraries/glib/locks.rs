//! Mutexes, read/write locks, conditions and bit locks.

use std::ffi::c_uint;

use racewarden_detect::objects::{self, annotation_key};
use racewarden_engine::LockMode::{self, Exclusive, Shared};
use racewarden_services::{callers, explore};

use super::{Flag, GLIB, Word, Wrapped};

impl Wrapped {
    /// Whether the call only runs. It is a step of another, or `lock` is one of GLib's own globals, which
    /// guard nothing of the program's: two threads are not ordered because both have logged a message.
    fn passes_by(self, lock: usize) -> bool {
        self.library.extent.contains(&lock) || self.is_nested()
    }

    /// The thread has taken `lock`. One that GLib, GObject or GIO takes for itself hands data over, as a
    /// condition's mutex does, and adds nothing to the lock order. Dropping a reference to its object
    /// releases to its address.
    fn has_taken(self, lock: usize, mode: LockMode, waits: bool) {
        let is_own =
            self.with_thread(|_, site| callers::is_in_ignored_module(site.pc)) == Some(true);
        self.locked(lock, mode, waits && !is_own);
        if is_own {
            self.makes_monitor(lock);
            self.acquires(lock);
        }
    }

    fn takes_lock(self, lock: usize, mode: LockMode, take: impl FnOnce()) {
        if self.passes_by(lock) {
            return take();
        }
        explore::read_point();
        self.hidden(Some((lock, mode)), take);
        self.has_taken(lock, mode, true);
    }

    fn tries_to_take(self, lock: usize, mode: LockMode, take: impl FnOnce() -> Flag) -> Flag {
        if self.passes_by(lock) {
            return take();
        }
        explore::read_point();
        let has_won = self.hidden(None, take);
        if has_won != 0 {
            self.has_taken(lock, mode, false);
        }
        has_won
    }

    fn gives_up(self, lock: usize, mode: LockMode, give_up: impl FnOnce()) {
        match self.passes_by(lock) {
            true => give_up(),
            false => self.unlocks(lock, mode, give_up),
        }
    }

    /// `run` takes or gives up the POSIX lock that a `GRecMutex` or a `GRWLock` points to.
    fn in_shell<R>(self, run: impl FnOnce() -> R) -> R {
        let outer =
            self.with_thread(|thread, _| std::mem::replace(&mut thread.is_in_lock_shell, true));
        let result = run();
        self.with_thread(|thread, _| thread.is_in_lock_shell = outer == Some(true));
        result
    }

    /// A thread pool waits with its queue's lock, which it has taken unseen.
    fn waits_on_condition<R>(self, mutex: usize, wait: impl FnOnce() -> R) -> R {
        match self.passes_by(mutex) || self.is_internal() && self.held_mode(mutex).is_none() {
            true => self.hidden(None, wait),
            false => self.waits_with(mutex, Exclusive, wait),
        }
    }

    /// Each bit of a word of `size` bytes is a lock, known by the address of one of those bytes. That is
    /// an error if another bit has had the byte first, and the bit then only releases and acquires.
    fn bit_lock(self, word: usize, size: usize, bit: c_uint) -> Result<usize, usize> {
        let (lock, own) = (word + bit as usize % size, bit as usize + 1);
        let owner =
            self.with_thread(|thread, _| objects::first_note(thread, annotation_key(lock), own));
        if owner == Some(own) {
            Ok(lock)
        } else {
            Err(lock)
        }
    }

    fn takes_bit(self, lock: Result<usize, usize>, take: impl FnOnce()) {
        match lock {
            Ok(lock) => self.takes_lock(lock, Exclusive, take),
            Err(byte) => {
                take();
                self.acquires(byte);
            }
        }
    }

    fn tries_bit(self, lock: Result<usize, usize>, take: impl FnOnce() -> Flag) -> Flag {
        match lock {
            Ok(lock) => self.tries_to_take(lock, Exclusive, take),
            Err(byte) => self.acquires_when(byte, take()),
        }
    }

    fn gives_up_bit(self, lock: Result<usize, usize>, give_up: impl FnOnce()) {
        match lock {
            Ok(lock) => self.gives_up(lock, Exclusive, give_up),
            Err(byte) => {
                self.releases(byte);
                give_up();
            }
        }
    }

    /// Passes on `has_happened`.
    pub(super) fn acquires_when(self, object: usize, has_happened: Flag) -> Flag {
        if has_happened != 0 {
            self.acquires(object);
        }
        has_happened
    }

    fn initialises(self, lock: usize, initialise: impl FnOnce()) {
        self.creates(lock);
        self.hidden(None, initialise);
    }

    fn clears(self, lock: usize, clear: impl FnOnce()) {
        self.destroys(lock);
        self.hidden(None, clear);
    }
}

library! { LOCKS, sonames: GLIB, own_calls: Unchecked, extras: [DirectCalls]; call, real;
    fn g_mutex_lock(lock: usize) { call.takes_lock(lock, Exclusive, || real(lock)) }
    fn g_mutex_trylock(lock: usize) -> Flag { call.tries_to_take(lock, Exclusive, || real(lock)) }
    fn g_mutex_unlock(lock: usize) { call.gives_up(lock, Exclusive, || real(lock)) }
    fn g_mutex_init(lock: usize) { call.initialises(lock, || real(lock)) }

    /// A queue clears its lock when the last reference has gone, and then frees the items that are left.
    fn g_mutex_clear(lock: usize) {
        if call.is_internal() {
            call.acquires(lock);
        }
        call.clears(lock, || real(lock));
    }

    fn g_rec_mutex_lock(lock: usize) { call.takes_lock(lock, Exclusive, || call.in_shell(|| real(lock))) }
    fn g_rec_mutex_trylock(lock: usize) -> Flag { call.tries_to_take(lock, Exclusive, || call.in_shell(|| real(lock))) }
    fn g_rec_mutex_unlock(lock: usize) { call.gives_up(lock, Exclusive, || call.in_shell(|| real(lock))) }
    fn g_rec_mutex_init(lock: usize) { call.initialises(lock, || real(lock)) }
    fn g_rec_mutex_clear(lock: usize) { call.clears(lock, || real(lock)) }

    fn g_rw_lock_writer_lock(lock: usize) { call.takes_lock(lock, Exclusive, || call.in_shell(|| real(lock))) }
    fn g_rw_lock_writer_trylock(lock: usize) -> Flag { call.tries_to_take(lock, Exclusive, || call.in_shell(|| real(lock))) }
    fn g_rw_lock_writer_unlock(lock: usize) { call.gives_up(lock, Exclusive, || call.in_shell(|| real(lock))) }
    fn g_rw_lock_reader_lock(lock: usize) { call.takes_lock(lock, Shared, || call.in_shell(|| real(lock))) }
    fn g_rw_lock_reader_trylock(lock: usize) -> Flag { call.tries_to_take(lock, Shared, || call.in_shell(|| real(lock))) }
    fn g_rw_lock_reader_unlock(lock: usize) { call.gives_up(lock, Shared, || call.in_shell(|| real(lock))) }
    fn g_rw_lock_init(lock: usize) { call.initialises(lock, || real(lock)) }
    fn g_rw_lock_clear(lock: usize) { call.clears(lock, || real(lock)) }

    fn g_cond_wait(condition: Word, mutex: usize) { call.waits_on_condition(mutex, || real(condition, mutex)) }

    fn g_cond_wait_until(condition: Word, mutex: usize, end: i64) -> Flag {
        call.waits_on_condition(mutex, || real(condition, mutex, end))
    }

    fn g_cond_signal["g_cond_signal", "g_cond_broadcast"](condition: usize) {
        match call.is_internal() {
            true => real(condition),
            false => call.notifies(|| real(condition)),
        }
    }

    fn g_bit_lock(word: usize, bit: c_uint) { call.takes_bit(call.bit_lock(word, 4, bit), || real(word, bit)) }
    fn g_bit_trylock(word: usize, bit: c_uint) -> Flag { call.tries_bit(call.bit_lock(word, 4, bit), || real(word, bit)) }
    fn g_bit_unlock(word: usize, bit: c_uint) { call.gives_up_bit(call.bit_lock(word, 4, bit), || real(word, bit)) }

    fn g_bit_lock_and_get(word: usize, bit: c_uint, value: Word) {
        call.takes_bit(call.bit_lock(word, 4, bit), || real(word, bit, value))
    }

    fn g_bit_unlock_and_set(word: usize, bit: c_uint, value: Word, kept: Word) {
        call.gives_up_bit(call.bit_lock(word, 4, bit), || real(word, bit, value, kept))
    }

    fn g_pointer_bit_lock(word: usize, bit: c_uint) { call.takes_bit(call.bit_lock(word, 8, bit), || real(word, bit)) }
    fn g_pointer_bit_trylock(word: usize, bit: c_uint) -> Flag { call.tries_bit(call.bit_lock(word, 8, bit), || real(word, bit)) }
    fn g_pointer_bit_unlock(word: usize, bit: c_uint) { call.gives_up_bit(call.bit_lock(word, 8, bit), || real(word, bit)) }

    fn g_pointer_bit_lock_and_get(word: usize, bit: c_uint, value: Word) {
        call.takes_bit(call.bit_lock(word, 8, bit), || real(word, bit, value))
    }

    fn g_pointer_bit_unlock_and_set(word: usize, bit: c_uint, value: Word, kept: Word) {
        call.gives_up_bit(call.bit_lock(word, 8, bit), || real(word, bit, value, kept))
    }
}
