//! Plain accesses. `volatile` orders nothing, so it makes no difference.
//!
//! A hook is the hit test, in assembly. On a miss it jumps to the first step of the fast path. Each
//! step is a leaf function that returns, or makes a tail call of the next step that it names.

use racewarden_detect::access;
use racewarden_detect::access::fast::{self, Miss, Next};
use racewarden_detect::thread::Fast;
use racewarden_engine::Cell;
use racewarden_services::entry;
use racewarden_services::state::Thread;
use racewarden_store::access_stub;
use racewarden_store::shadow::Probe;
use racewarden_store::stacks::Site;
use racewarden_sys::arch::tls;
use racewarden_sys::{hook_stub, located_stub};

/// Defines the steps that follow a miss. Each body has the thread's `Fast` and the miss.
macro_rules! steps {
    ($($name:ident($fast:ident, $miss:ident) $body:block)*) => {$(
        #[inline(never)]
        extern "C" fn $name<const WRITE: bool, const SIZE: usize>(address: usize, pc: usize, probe: Probe, read: Cell) {
            let $miss = Miss { address, pc, probe, read };
            let next = match Fast::current() {
                Some($fast) => $body,
                None => Next::General,
            };
            match next {
                Next::Replace => replace::<WRITE, SIZE>(address, pc, probe, read),
                Next::SharedRead => shared_read::<WRITE, SIZE>(address, pc, probe, read),
                Next::Rearrange => rearrange::<WRITE, SIZE>(address, pc, probe, read),
                Next::NewContext => new_context::<WRITE, SIZE>(address, pc, probe, read),
                _ => go_on::<WRITE, SIZE>(next, address, pc),
            }
        }
    )*};
}

steps! {
    replace(fast, miss) {
        fast::replace::<WRITE, SIZE>(fast, miss)
    }
    shared_read(fast, miss) {
        briefly(fast, #[inline(always)] |thread| fast::shared_read::<SIZE>(thread, miss))
    }
    rearrange(fast, miss) {
        fast::rearrange::<WRITE, SIZE>(fast, miss)
    }
    new_context(fast, miss) {
        briefly(fast, #[inline(always)] |thread| fast::new_context(thread, fast, miss))
    }
}

#[inline(always)]
fn briefly(fast: &'static Fast, step: impl FnOnce(&mut Thread) -> Next) -> Next {
    entry::briefly(fast, step).unwrap_or(Next::General)
}

/// Takes a step that needs no probe.
#[inline(always)]
fn go_on<const WRITE: bool, const SIZE: usize>(next: Next, address: usize, pc: usize) {
    match next {
        Next::Done => {}
        Next::Unaligned => unaligned::<WRITE, SIZE>(address, pc),
        Next::Halves => halves::<WRITE, SIZE>(address, pc),
        _ => general::<WRITE, SIZE>(address, pc),
    }
}

/// An access of up to 16 bytes that may span words.
#[inline(never)]
pub(crate) extern "C" fn unaligned<const WRITE: bool, const SIZE: usize>(
    address: usize,
    pc: usize,
) {
    let step = |fast| fast::unaligned::<WRITE, SIZE>(fast, address);
    go_on::<WRITE, SIZE>(Fast::current().map_or(Next::General, step), address, pc);
}

#[inline(never)]
extern "C" fn halves<const WRITE: bool, const SIZE: usize>(address: usize, pc: usize) {
    let next = match Fast::current() {
        Some(fast) => briefly(
            fast,
            #[inline(always)]
            |thread| fast::halves::<WRITE, SIZE>(thread, address, pc),
        ),
        None => Next::General,
    };
    go_on::<WRITE, SIZE>(next, address, pc);
}

#[inline(never)]
extern "C" fn general<const WRITE: bool, const SIZE: usize>(address: usize, pc: usize) {
    entry::with(
        #[inline(always)]
        |thread| {
            racewarden_services::instrumented::hook_ran();
            access::sized::<WRITE, SIZE>(thread, address, pc);
        },
    );
}

/// A read and then a write of the same bytes. Whatever races with the read races with the write.
extern "C" fn read_write<const SIZE: usize>(address: usize, pc: usize) {
    unaligned::<true, SIZE>(address, pc);
}

/// The hooks of one direction and size. Compilers call the plain ones for misaligned pointers too,
/// and the unaligned ones for aligned pointers, so all are the same.
macro_rules! access_hooks {
    ($verb:literal, $write:literal, $size:literal: $($flavour:literal)*) => {$(
        access_stub!(
            concat!("__tsan_", $flavour, $verb, $size),
            size: $size, write: $write, replace::<$write, $size>, unaligned::<$write, $size>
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

access_stub!("__tsan_vptr_read", size: 8, write: false, replace::<false, 8>, unaligned::<false, 8>);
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
    entry::with(|thread| access::read(thread, site, address, size));
}

extern "C" fn write_range(address: usize, size: usize) {
    let site = Site::hook(tls::caller::get());
    entry::with(|thread| access::write(thread, site, address, size));
}
