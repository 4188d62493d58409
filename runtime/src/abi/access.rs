//! Plain accesses. `volatile` orders nothing, so it makes no difference.

use crate::arch::stubs::{access_stub, hook_stub, located_stub};
use crate::arch::tls;
use crate::stacks::Site;
use crate::thread::{Thread, missed, read_write, unaligned};

/// The hooks of one direction and size. Compilers call the plain ones for misaligned pointers too,
/// and the unaligned ones for aligned pointers, so all are the same.
macro_rules! access_hooks {
    ($verb:literal, $write:literal, $size:literal: $($flavour:literal)*) => {$(
        access_stub!(
            concat!("__tsan_", $flavour, $verb, $size),
            size: $size, write: $write, missed::<$write, $size>, unaligned::<$write, $size>
        );
    )*};
}

macro_rules! sized_hooks {
    ($($size:tt)*) => {$(
        access_hooks!("read", false, $size: "" "unaligned_" "volatile_" "unaligned_volatile_");
        access_hooks!("write", true, $size: "" "unaligned_" "volatile_" "unaligned_volatile_");
        located_stub!(concat!("__tsan_read_write", $size), read_write::<$size>);
        located_stub!(concat!("__tsan_unaligned_read_write", $size), read_write::<$size>);
    )*};
}

sized_hooks!(1 2 4 8 16);

access_stub!("__tsan_vptr_read", size: 8, write: false, missed::<false, 8>, unaligned::<false, 8>);
hook_stub!("__tsan_vptr_update", vptr_update);
hook_stub!("__tsan_read_range", read_range);
hook_stub!("__tsan_write_range", write_range);

/// Each destructor stores its own class's table again. Storing the one that is there changes
/// nothing that a virtual call could see.
unsafe extern "C" fn vptr_update(slot: *const usize, table: usize) {
    // SAFETY: the program is about to write this word.
    if unsafe { slot.read_unaligned() } != table {
        unaligned::<true, 8>(slot as usize, tls::caller::get());
    }
}

extern "C" fn read_range(address: usize, size: usize) {
    let site = Site::hook(tls::caller::get());
    Thread::with(|thread| thread.read(site, address, size));
}

extern "C" fn write_range(address: usize, size: usize) {
    let site = Site::hook(tls::caller::get());
    Thread::with(|thread| thread.write(site, address, size));
}
