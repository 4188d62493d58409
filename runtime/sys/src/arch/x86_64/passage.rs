//! Runs code before and after a function whose signature is not known.
//!
//! The function must find its stack arguments where its caller left them, so nothing can be pushed. The
//! return address goes to a [`Passage`] instead, which rbx points at during the call. The call frame
//! information says so, and exceptions, debuggers and profilers unwind through it.

use std::arch::global_asm;
use std::mem::offset_of;
use std::sync::atomic::{AtomicBool, Ordering};

use super::frames::{Cleanup, cleanups, personality};
use super::thunks::Target;
use crate::{function_end, function_start};

/// A call in progress.
#[repr(C)]
pub struct Passage {
    /// Its `routine` runs after the call, and `real` makes the call. `context` is the function.
    steps: Target,
    return_address: usize,
    rbx: usize,
    cleanup: Option<Cleanup>,
}

/// A `jmp_buf` cannot count many more clean-ups than this.
const MOST_CLEANUPS: u32 = 24;

impl Passage {
    /// A call of `function`, on whose return `after` is given this value's address.
    pub fn new(function: usize, after: unsafe extern "C" fn(*mut Self)) -> Self {
        Self {
            steps: Target {
                routine: after as usize,
                real: __racewarden_pass_unwatched as *const () as usize,
                context: function,
            },
            return_address: 0,
            rbx: 0,
            cleanup: None,
        }
    }

    /// Has `left` called with this value's address if an exception or `longjmp` leaves the call, unless
    /// such calls are nested very deeply. An unwinder reads the value once more after that.
    ///
    /// # Safety
    ///
    /// The value does not move, and `after` calls [`returned`](Self::returned).
    pub unsafe fn watch(&mut self, left: unsafe fn(usize)) {
        if cleanups() < MOST_CLEANUPS {
            let cleanup = Cleanup::new(left, &raw mut *self as usize);
            // SAFETY: the caller's promise.
            unsafe { self.cleanup.insert(cleanup).push() };
            self.steps.real = __racewarden_pass_watched as *const () as usize;
        }
    }

    pub fn returned(&self) {
        self.cleanup.iter().for_each(Cleanup::pop);
    }

    /// What the `before` of [`passage_routine!`](crate::passage_routine) gives to make this call.
    pub fn steps(this: *mut Self) -> *const Target {
        this.cast()
    }
}

/// An address that stands for a passage in a stack, and that reports do not show.
pub fn marker() -> usize {
    __racewarden_pass_watched as *const () as usize + 1
}

static HAS_XSAVE: AtomicBool = AtomicBool::new(false);

/// Comes before the first passage.
pub fn prepare() {
    HAS_XSAVE.store(is_x86_feature_detected!("xsave"), Ordering::Relaxed);
}

unsafe extern "C" {
    fn __racewarden_pass_watched();
    fn __racewarden_pass_unwatched();
}

/// The routine that makes the call. r11 points at the passage.
macro_rules! pass {
    ($name:literal, $personality:literal) => {
        concat!(
            ".hidden ", $name, "\n",
            function_start!("16", $name), "\n",
            $personality, "\n",
            "mov [r11 + {rbx}], rbx\n",
            "mov rbx, r11\n",
            // DW_CFA_val_expression: rbx is DW_OP_breg3 with an offset, and DW_OP_deref.
            ".cfi_escape 0x16, 3, 3, 0x73, {rbx}, 0x06\n",
            "pop qword ptr [rbx + {return_address}]\n",
            ".cfi_escape 0x16, 16, 3, 0x73, {return_address}, 0x06\n",
            // Unwinders tell frames apart by their CFA, so that stays a word above the callee's, and
            // the caller's rsp gets a rule of its own: DW_OP_breg7.
            ".cfi_escape 0x16, 7, 2, 0x77, 0\n",
            "call [rbx + {function}]\n",
            "push qword ptr [rbx + {return_address}]\n",
            ".cfi_escape 0x16, 7, 2, 0x77, 8\n",
            "jmp __racewarden_pass_back\n",
            function_end!($name),
        )
    };
}

global_asm!(
    ".pushsection .text.racewarden_frames,\"ax\",@progbits",
    pass!("__racewarden_pass_watched", ".cfi_personality 0x1b, {personality}"),
    pass!("__racewarden_pass_unwatched", ""),
    // The return address is on the stack again. The result is in rax, rdx, vector and x87 registers.
    function_start!("16", "__racewarden_pass_back"),
    ".cfi_escape 0x16, 3, 3, 0x73, {rbx}, 0x06",
    "mov rcx, rbx",
    "mov rbx, [rbx + {rbx}]",
    ".cfi_same_value rbx",
    ".irp register, rax, rdx",
    "push \\register",
    ".cfi_adjust_cfa_offset 8",
    ".endr",
    "mov rdi, rcx",
    "mov r11, [rcx]",
    "call __racewarden_call_keeping_vectors",
    ".irp register, rdx, rax",
    "pop \\register",
    ".cfi_adjust_cfa_offset -8",
    ".endr",
    "ret",
    function_end!("__racewarden_pass_back"),
    // Calls r11 with rdi and rsi, and keeps the whole of the vector registers that hold arguments.
    ".hidden __racewarden_call_keeping_vectors",
    function_start!("16", "__racewarden_call_keeping_vectors"),
    "push rbp",
    ".cfi_def_cfa_offset 16",
    ".cfi_offset rbp, -16",
    "mov rbp, rsp",
    ".cfi_def_cfa_register rbp",
    "sub rsp, {area}",
    "and rsp, -64",
    "cmp byte ptr [rip + {has_xsave}], 0",
    "je 2f",
    "xor edx, edx",
    // The area's header.
    ".irp offset, 512, 520, 528, 536, 544, 552, 560, 568",
    "mov [rsp + \\offset], rdx",
    ".endr",
    "mov eax, {components}",
    "xsave [rsp]",
    "call r11",
    "mov r11, rax",
    "xor edx, edx",
    "mov eax, {components}",
    "xrstor [rsp]",
    "mov rax, r11",
    "jmp 3f",
    "2:",
    "fxsave [rsp]",
    "call r11",
    "fxrstor [rsp]",
    "3:",
    "leave",
    ".cfi_def_cfa rsp, 8",
    ".cfi_same_value rbp",
    "ret",
    function_end!("__racewarden_call_keeping_vectors"),
    ".popsection",
    rbx = const offset_of!(Passage, rbx),
    return_address = const offset_of!(Passage, return_address),
    function = const offset_of!(Passage, steps.context),
    personality = sym personality,
    has_xsave = sym HAS_XSAVE,
    // SSE, AVX and the upper halves of zmm0 to zmm15, which end this far into the area.
    components = const 0b100_0110,
    area = const 1664,
);

/// Defines `$name`, a routine for thunks. It calls `$before(target, return address)`, which gives
/// either the target, to go straight to the function, or the [steps](Passage::steps) of a passage.
#[macro_export]
macro_rules! passage_routine {
    ($name:ident, $before:path) => {
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                // rax counts a variadic function's vector arguments, and r10 is a static chain.
                ".irp register, rax, r10, r9, r8, rcx, rdx, rsi, rdi",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                "mov rdi, r11",
                "mov rsi, [rsp + 64]",
                "lea r11, [rip + {before}]",
                "call __racewarden_call_keeping_vectors",
                "mov r11, rax",
                ".irp register, rdi, rsi, rdx, rcx, r8, r9, r10, rax",
                "pop \\register",
                ".cfi_adjust_cfa_offset -8",
                ".endr",
                "jmp [r11 + {real}]",
                ".cfi_endproc",
                before = sym $before,
                real = const std::mem::offset_of!($crate::arch::thunks::Target, real),
            )
        }
    };
}
