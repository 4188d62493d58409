//! Order through the kernel that does not pass through a descriptor.

mod keys;
pub mod membarrier;
pub mod rings;
pub mod semaphores;

use racewarden_detect::thread::Thread;

use keys::ATOMICS_ARE_WATCHED;

/// Whether atomic operations must take their slow path, which calls the two functions below.
#[inline(always)]
pub fn atomics_are_watched() -> bool {
    ATOMICS_ARE_WATCHED.is_on()
}

/// Exploration needs that path too. Sharing the flag leaves a normal run with one test.
pub(crate) fn watch_atomics() {
    ATOMICS_ARE_WATCHED.set(true);
}

/// Comes before an atomic operation that may write. A store gives the low bits of its `value`.
#[inline(never)]
pub fn before_atomic_write(thread: &mut Thread, address: usize, value: Option<u32>) {
    membarrier::before_write(thread);
    if let Some(value) = value {
        rings::before_store(thread, address, value);
    }
}

/// Follows an atomic operation that has read.
#[inline(never)]
pub fn after_atomic_read(thread: &mut Thread, address: usize) {
    membarrier::after_read(thread);
    rings::after_load(thread, address);
}
