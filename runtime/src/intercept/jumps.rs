//! `longjmp` and `ucontext`. A thread that jumps stays the same thread, but its calls change
//! without the returns that the compiler reports. So each buffer and context carries them along.

use std::ffi::c_int;

use libc::ucontext_t;
use racewarden_detect::thread::Fast;
use racewarden_services::entry;
use racewarden_services::lifecycle::fiber;
use racewarden_store::stacks::{CallStack, Site, StackId};
use racewarden_sys::arch::contexts::{spare_of_context, spare_of_jump_buffer, wrap_routine};
use racewarden_sys::arch::{frames, tls};

use super::Call;

/// A `jmp_buf` has the low bits of the depth of calls, and above them the number of clean-ups.
const DEPTH_BITS: u32 = CallStack::JUMP_BITS;

/// # Safety
///
/// `buffer` is a `jmp_buf`.
unsafe fn set_jump(buffer: usize) {
    let depth = Fast::current().map_or(0, |fast| fast.calls().depth());
    let cleanups = frames::cleanups().min(u32::MAX >> DEPTH_BITS);
    // SAFETY: the caller's promise.
    unsafe {
        *spare_of_jump_buffer(buffer) =
            (cleanups << DEPTH_BITS) | (depth as u32 % (1 << DEPTH_BITS))
    };
}

/// # Safety
///
/// `buffer` is a `jmp_buf` that has been set.
unsafe fn jump(buffer: usize) {
    // SAFETY: the caller's promise.
    let mark = unsafe { *spare_of_jump_buffer(buffer) };
    frames::clean_up_to(mark >> DEPTH_BITS);
    entry::try_with(|thread| {
        thread.fast().changing_calls().jump_to(mark);
    });
}

/// What a context carries.
#[derive(Clone, Copy)]
#[repr(C)]
struct Carried {
    /// Tells these from what a context that the kernel has made holds there.
    seal: u64,
    depth: usize,
    cleanup: usize,
    stack: StackId,
    handling: c_int,
}

impl Carried {
    const FRESH: Self = Self {
        seal: u64::from_le_bytes(*b"warden\x01\xfe"),
        depth: 0,
        cleanup: 0,
        stack: StackId::ROOT,
        handling: 0,
    };
}

impl Call {
    /// # Safety
    ///
    /// `context` is writable.
    unsafe fn saves(self, context: *mut ucontext_t) {
        let carried = entry::try_with(|thread| Carried {
            depth: thread.fast().calls().known_depth(),
            cleanup: tls::cleanup::get(),
            stack: thread.stack_id(Site::hook(self.site.pc)),
            handling: thread.handling,
            ..Carried::FRESH
        });
        // SAFETY: the caller's promise.
        unsafe { *spare_of_context(context) = carried.unwrap_or(Carried::FRESH) };
    }
}

/// # Safety
///
/// `context` is null or a context.
unsafe extern "C" fn resume(context: *mut ucontext_t) {
    // A program that tells us of its fibers has switched already.
    if context.is_null() || fiber::has_fibers() {
        return;
    }
    // SAFETY: the caller's promise, and any bits are valid.
    let carried: Carried = unsafe { *spare_of_context(context) };
    if carried.seal == Carried::FRESH.seal {
        tls::cleanup::set(carried.cleanup);
        entry::try_with(|thread| {
            let frames = carried.stack.frames();
            thread
                .fast()
                .changing_calls()
                .replace(frames.get(1..).unwrap_or_default(), carried.depth);
            thread.handling = carried.handling;
        });
    }
}

intercept_before! { call, arguments;
    fn setjmp, _setjmp, __sigsetjmp {
        set_jump(arguments[0]);
    }

    fn longjmp, _longjmp, siglongjmp, __longjmp_chk {
        jump(arguments[0]);
    }

    fn getcontext {
        call.saves(arguments[0] as _);
    }

    fn setcontext {
        resume(arguments[0] as _);
    }

    fn swapcontext {
        call.saves(arguments[0] as _);
        resume(arguments[1] as _);
    }

    fn makecontext {
        *spare_of_context(arguments[0] as _) = Carried::FRESH;
        arguments[1] = wrap_routine(arguments[0] as _, arguments[1], resume);
    }
}
