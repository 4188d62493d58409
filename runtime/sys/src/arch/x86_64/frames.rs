//! Stack frames that Rust cannot write: one on another stack, and one that sees unwinding pass.

use std::arch::global_asm;
use std::ffi::c_int;

use super::tls;
use crate::{function_end, function_start};

type Task<'a> = &'a mut dyn FnMut();

extern "C" fn run(task: &mut Task<'_>) {
    task();
}

global_asm!(
    ".pushsection .text.racewarden_frames,\"ax\",@progbits",
    function_start!("16", "__racewarden_run_on_stack"),
    "push rbp",
    ".cfi_def_cfa_offset 16",
    ".cfi_offset rbp, -16",
    "mov rbp, rsp",
    ".cfi_def_cfa_register rbp",
    "mov rsp, rsi",
    "call {run}",
    "leave",
    ".cfi_def_cfa rsp, 8",
    "ret",
    function_end!("__racewarden_run_on_stack"),
    function_start!("16", "__racewarden_run_watched"),
    // The encoding is DW_EH_PE_pcrel | DW_EH_PE_sdata4.
    ".cfi_personality 0x1b, {personality}",
    "push rax",
    ".cfi_def_cfa_offset 16",
    "call {run}",
    "pop rax",
    ".cfi_def_cfa_offset 8",
    "ret",
    function_end!("__racewarden_run_watched"),
    ".popsection",
    run = sym run,
    personality = sym personality,
);

#[allow(improper_ctypes, reason = "the task is only handed back to `run`")]
unsafe extern "C" {
    fn __racewarden_run_on_stack(task: &mut Task<'_>, top: *mut u8);
    safe fn __racewarden_run_watched(task: &mut Task<'_>);
}

/// Runs `task` on the stack that ends at `top`.
///
/// # Safety
///
/// The stack is large enough, aligned to 16 bytes, and used by nothing else meanwhile.
pub unsafe fn on_stack(top: *mut u8, mut task: impl FnMut()) {
    // SAFETY: the caller lends the stack, and the routine restores the present one.
    unsafe { __racewarden_run_on_stack(&mut (&mut task as Task<'_>), top) }
}

/// The instruction pointer, the stack pointer and the frame pointer of the calling function.
#[inline(always)]
pub fn registers() -> [usize; 3] {
    let (pc, sp, fp);
    // SAFETY: it only copies registers.
    unsafe {
        std::arch::asm!(
            "lea {}, [rip]",
            "mov {}, rsp",
            "mov {}, rbp",
            out(reg) pc,
            out(reg) sp,
            out(reg) fp,
            options(nomem, preserves_flags),
        );
    }
    [pc, sp, fp]
}

/// What to do if unwinding or `longjmp` leaves a frame.
pub(super) struct Cleanup {
    action: unsafe fn(usize),
    data: usize,
    outer: usize,
}

impl Cleanup {
    pub(super) fn new(action: unsafe fn(usize), data: usize) -> Self {
        let outer = tls::cleanup::get();
        Self {
            action,
            data,
            outer,
        }
    }

    /// Makes this the innermost.
    ///
    /// # Safety
    ///
    /// It stays where it is until it has been popped or run, and `action` may be given `data`.
    pub(super) unsafe fn push(&self) {
        tls::cleanup::set(((self.outer | ADDRESS) + 1) | std::ptr::from_ref(self) as usize);
    }

    pub(super) fn pop(&self) {
        tls::cleanup::set(self.outer);
    }
}

/// rip, rsp, rbx, rbp and r12 to r15. The stack can be unwound from these until the caller returns.
#[inline(always)]
pub fn preserved_registers() -> [u64; 8] {
    let mut values = [0; 8];
    // SAFETY: the code writes only the array, and rax and rcx, which no call preserves.
    unsafe {
        std::arch::asm!(
            "lea rax, [rip]",
            "mov [rcx], rax",
            "mov [rcx + 8], rsp",
            "mov [rcx + 16], rbx",
            "mov [rcx + 24], rbp",
            "mov [rcx + 32], r12",
            "mov [rcx + 40], r13",
            "mov [rcx + 48], r14",
            "mov [rcx + 56], r15",
            in("rcx") values.as_mut_ptr(),
            out("rax") _,
            options(preserves_flags),
        );
    }
    values
}

/// `tls::cleanup` has the number of clean-ups above these bits.
const ADDRESS: usize = (1 << super::ADDRESS_BITS) - 1;

/// How many calls of [`on_unwind`] are in progress.
pub fn cleanups() -> u32 {
    (tls::cleanup::get() >> super::ADDRESS_BITS) as u32
}

/// Runs the innermost clean-ups until `count` are left, as the thread is about to jump past them.
pub fn clean_up_to(count: u32) {
    while cleanups() > count {
        // SAFETY: whoever pushed the innermost one has promised both.
        unsafe {
            let cleanup = ((tls::cleanup::get() & ADDRESS) as *const Cleanup).read();
            cleanup.pop();
            (cleanup.action)(cleanup.data);
        }
    }
}

/// Runs `call`, and `action` if a C++ exception, a thread's cancellation or `longjmp` leaves it.
///
/// The runtime is built without landing pads, so unwinding passes through its frames and runs no
/// destructor. No frame that calls into the program may own anything.
pub fn on_unwind(mut action: impl FnMut(), mut call: impl FnMut() -> c_int) -> c_int {
    unsafe fn act(task: usize) {
        // SAFETY: it is the address of the task below.
        unsafe { (*(task as *mut Task<'_>))() }
    }

    let mut action: Task<'_> = &mut action;
    let cleanup = Cleanup::new(act, &raw mut action as usize);
    // SAFETY: both it and the task stay in this frame, which is left only after a pop or a run.
    unsafe { cleanup.push() };
    let mut status = 0;
    __racewarden_run_watched(&mut (&mut (|| status = call()) as Task<'_>));
    cleanup.pop();
    status
}

/// See "Personality Routine" in the Itanium C++ ABI.
pub(super) extern "C" fn personality(_version: c_int, actions: c_int) -> c_int {
    const UA_CLEANUP_PHASE: c_int = 2;
    const URC_CONTINUE_UNWIND: c_int = 8;
    if actions & UA_CLEANUP_PHASE != 0 {
        clean_up_to(cleanups().saturating_sub(1));
    }
    URC_CONTINUE_UNWIND
}
