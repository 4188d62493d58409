//! Addresses to release to, for things in the kernel that have none.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::AtomicU64;

use racewarden_sys::cache::scatter;
use racewarden_sys::flag::Flag;
use rustc_hash::FxBuildHasher;

const KEY_BITS: u32 = 15;

static WORDS: [AtomicU64; 1 << KEY_BITS] = [const { AtomicU64::new(0) }; 1 << KEY_BITS];

/// The program uses `membarrier` or io_uring, in which its atomic operations play a part, or is explored.
pub(super) static ATOMICS_ARE_WATCHED: Flag = Flag::off();

/// The address that stands for `name`. Two names can fall on one, which orders too much and never too
/// little.
pub(super) fn key_of(name: impl Hash) -> usize {
    let index = scatter(FxBuildHasher.hash_one(name)) >> (u64::BITS - KEY_BITS);
    WORDS[index as usize].as_ptr() as usize
}
