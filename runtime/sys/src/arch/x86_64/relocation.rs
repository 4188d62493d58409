//! Relocates the shared runtime's uses of its thread-local words.
//!
//! Both runtimes are linked from one object, whose instructions have each word's distance from the
//! thread pointer in them. A library learns that distance when it is loaded, and the loader has no
//! relocation that fits an instruction. So the build leaves there the word's offset in the library's
//! block, and lists the places, and this adds the block's own distance.

use rustix::io::Errno;
use rustix::mm::{MprotectFlags, mprotect};

use super::PAGE_BYTES;

/// Adds `distance` to the four bytes at each of `places`, which are relative to their own entries.
///
/// # Safety
///
/// The places are those that the build has listed, this is the first call, and no thread runs an
/// instruction that has one.
pub unsafe fn relocate_thread_words(places: &[i32], distance: i32) -> Result<(), Errno> {
    let addresses = (places.iter())
        .map(|entry| (&raw const *entry as usize).wrapping_add_signed(*entry as isize));
    let (Some(first), Some(last)) = (addresses.clone().min(), addresses.clone().max()) else {
        return Ok(());
    };
    let start = first / PAGE_BYTES * PAGE_BYTES;
    // SAFETY: the pages are the runtime's code. They stay executable, as other threads may be in them.
    let protect = |flags| unsafe { mprotect(start as _, last + size_of::<i32>() - start, flags) };
    let code = MprotectFlags::READ | MprotectFlags::EXEC;
    protect(code | MprotectFlags::WRITE)?;
    for place in addresses.map(|address| address as *mut i32) {
        // SAFETY: the caller's promise, and the page can now be written.
        unsafe { place.write_unaligned(place.read_unaligned().wrapping_add(distance)) };
    }
    protect(code)
}
