//! Plain accesses. `volatile` orders nothing, so it makes no difference.
//!
//! A hook is the hit test, in assembly. On a miss it jumps to the first step of the fast path. Each
//! step is a leaf function that returns, or makes a tail call of the next step that it names.

use racewarden_detect::access;
use racewarden_detect::access::fast::{Miss, Next};
use racewarden_detect::thread::Fast;
use racewarden_services::{entry, instrumented};
use racewarden_store::access_stub;
use racewarden_store::shadow::Chunk;
use racewarden_store::stacks::Site;
use racewarden_sys::arch::lanes::{Avx2, Avx2Vector};
use racewarden_sys::arch::tls;
use racewarden_sys::{avx2_functions, hook_stub};

/// Defines the steps that follow a miss. Each body has the thread's `Fast` and the miss.
macro_rules! steps {
    ($($name:ident($fast:ident, $miss:ident) $body:block)*) => {avx2_functions! {$(
        #[inline(never)]
        #[allow(improper_ctypes_definitions, reason = "the hooks pass vectors as C does")]
        extern "C" fn $name<const WRITE: bool, const SIZE: usize, const STRADDLES: bool>(
            address: usize, pc: usize, chunk: &'static Chunk, low: Avx2Vector, high: Avx2Vector,
        ) {
            let $miss = Miss::<_, WRITE, SIZE, STRADDLES> { simd: Avx2::new(), address, pc, chunk, new: [low, high] };
            let next = match Fast::current() {
                Some($fast) => $body,
                None => Next::General,
            };
            match next {
                Next::Done => {}
                Next::Own => own::<WRITE, SIZE, STRADDLES>(address, pc, chunk, low, high),
                Next::Ordered => ordered::<WRITE, SIZE, STRADDLES>(address, pc, chunk, low, high),
                Next::Shared => shared::<WRITE, SIZE, STRADDLES>(address, pc, chunk, low, high),
                Next::InSet => in_set::<WRITE, SIZE, STRADDLES>(address, pc, chunk, low, high),
                Next::NewContext => new_context::<WRITE, SIZE, STRADDLES>(address, pc, chunk, low, high),
                Next::General => general::<WRITE, SIZE>(address, pc),
            }
        }
    )*}};
}

steps! {
    own(fast, miss) {
        miss.own(fast)
    }
    ordered(fast, miss) {
        entry::briefly(fast, #[inline(always)] |thread| miss.ordered(thread, fast)).unwrap_or(Next::General)
    }
    shared(fast, miss) {
        entry::briefly(fast, #[inline(always)] |thread| miss.shared(thread)).unwrap_or(Next::General)
    }
    in_set(fast, miss) {
        entry::briefly(fast, #[inline(always)] |thread| miss.in_set(thread)).unwrap_or(Next::General)
    }
    new_context(fast, miss) {
        entry::briefly(fast, #[inline(always)] |thread| miss.new_context(thread, fast)).unwrap_or(Next::General)
    }
}

/// Any plain access of up to 16 bytes.
#[inline(never)]
pub(crate) extern "C" fn general<const WRITE: bool, const SIZE: usize>(address: usize, pc: usize) {
    entry::with(
        #[inline(always)]
        |thread| {
            instrumented::hook_ran();
            access::sized::<WRITE, SIZE>(thread, address, pc);
        },
    );
}

/// The hooks of one direction and size. Compilers call the plain ones for misaligned pointers too,
/// and the unaligned ones for aligned pointers, so all are the same.
macro_rules! access_hooks {
    ($write:literal, $size:literal: $($name:expr),*) => {$(
        access_stub!(
            $name, size: $size, write: $write,
            own::<$write, $size, false>, own::<$write, $size, true>, general::<$write, $size>
        );
    )*};
    ($verb:literal, $write:literal, $size:literal: $($flavour:literal)*) => {
        access_hooks!($write, $size: $(concat!("__tsan_", $flavour, $verb, $size)),*);
    };
}

macro_rules! sized_hooks {
    ($($size:tt)*) => {$(
        access_hooks!("read", false, $size: "" "unaligned_" "volatile_" "unaligned_volatile_");
        access_hooks!("write", true, $size: "" "unaligned_" "volatile_" "unaligned_volatile_");
        // Whatever races with the read races with the write that follows it.
        access_hooks!("read_write", true, $size: "" "unaligned_");
    )*};
}

sized_hooks!(1 2 4 8 16);

access_hooks!(false, 8: "__tsan_vptr_read");
hook_stub!("__tsan_read_range", read_range);
hook_stub!("__tsan_write_range", write_range);

// Each destructor stores its own class's table again. Storing the one that is there changes nothing that
// a virtual call could see.
std::arch::global_asm!(
    ".pushsection .text.racewarden_hooks,\"ax\",@progbits",
    racewarden_sys::function_start!("16", "__tsan_vptr_update"),
    "cmp [rdi], rsi",
    "jne __tsan_write8",
    "ret",
    racewarden_sys::function_end!("__tsan_vptr_update"),
    ".popsection",
);

extern "C" fn read_range(address: usize, size: usize) {
    let site = Site::hook(tls::caller::get());
    entry::with(|thread| access::read(thread, site, address, size));
}

extern "C" fn write_range(address: usize, size: usize) {
    let site = Site::hook(tls::caller::get());
    entry::with(|thread| access::write(thread, site, address, size));
}
