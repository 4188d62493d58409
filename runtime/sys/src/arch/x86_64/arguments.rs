//! Arguments that Rust cannot name: a variadic function's, and those of a call that is passed on.
//! See "Variable Argument Lists" in the System V ABI for x86-64.

use std::arch::global_asm;

use crate::{function_end, function_start};

const INTEGER_BYTES: u32 = 6 * 8;
const REGISTER_BYTES: u32 = INTEGER_BYTES + 8 * 16;

/// What a `va_list` points to. A copy reads the same arguments without using them up.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Arguments {
    next_integer: u32,
    next_float: u32,
    stack: *const usize,
    registers: *const u8,
}

/// Every method reads the next argument, which must be there and of its class.
impl Arguments {
    /// An integer or a pointer.
    pub unsafe fn word(&mut self) -> usize {
        let mut place = self.stack;
        if self.next_integer < INTEGER_BYTES {
            place = self
                .registers
                .wrapping_add(self.next_integer as usize)
                .cast();
            self.next_integer += 8;
        } else {
            self.stack = place.wrapping_add(1);
        }
        // SAFETY: see above.
        unsafe { *place }
    }

    pub fn skip_double(&mut self) {
        if self.next_float < REGISTER_BYTES {
            self.next_float += 16;
        } else {
            self.stack = self.stack.wrapping_add(1);
        }
    }

    pub fn skip_long_double(&mut self) {
        self.stack = self.stack.map_addr(|at| at.next_multiple_of(16) + 16);
    }
}

/// Makes a frame whose lowest bytes are the register save area, with 40 bytes free above them.
macro_rules! save_registers {
    () => {
        "sub rsp, 216
        .cfi_def_cfa_offset 224
        mov [rsp], rdi
        mov [rsp + 8], rsi
        mov [rsp + 16], rdx
        mov [rsp + 24], rcx
        mov [rsp + 32], r8
        mov [rsp + 40], r9
        .irp n, 0, 1, 2, 3, 4, 5, 6, 7
        movups [rsp + 48 + 16 * \\n], xmm\\n
        .endr"
    };
}

global_asm!(
    ".pushsection .text.racewarden_frames,\"ax\",@progbits",
    // Calls the function in r11 with a list of all the arguments.
    function_start!("16", "__racewarden_gather_arguments"),
    save_registers!(),
    "lea rdi, [rsp + {registers}]",
    "mov dword ptr [rdi], 0",
    "mov dword ptr [rdi + 4], {integers}",
    "lea rax, [rsp + 224]",
    "mov [rdi + 8], rax",
    "mov [rdi + 16], rsp",
    "call r11",
    "add rsp, 216",
    ".cfi_def_cfa_offset 8",
    "ret",
    function_end!("__racewarden_gather_arguments"),
    // Finds the function of the `Real` in r11, and goes on to it.
    function_start!("16", "__racewarden_bind"),
    save_registers!(),
    "mov [rsp + {registers}], rax",
    "mov rdi, r11",
    "call {bind}",
    "mov r11, rax",
    "mov rax, [rsp + {registers}]",
    "mov rdi, [rsp]",
    "mov rsi, [rsp + 8]",
    "mov rdx, [rsp + 16]",
    "mov rcx, [rsp + 24]",
    "mov r8, [rsp + 32]",
    "mov r9, [rsp + 40]",
    ".irp n, 0, 1, 2, 3, 4, 5, 6, 7",
    "movups xmm\\n, [rsp + 48 + 16 * \\n]",
    ".endr",
    "add rsp, 216",
    ".cfi_def_cfa_offset 8",
    "jmp r11",
    function_end!("__racewarden_bind"),
    ".popsection",
    integers = const INTEGER_BYTES,
    registers = const REGISTER_BYTES,
    bind = sym crate::real::Real::bind,
);

/// Defines the function `$name`, which calls `$body(&mut Arguments)` with all that it was given.
#[macro_export]
macro_rules! variadic_function {
    ($name:ident, $body:path) => {
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                "lea r11, [rip + {body}]",
                "jmp __racewarden_gather_arguments",
                ".cfi_endproc",
                body = sym $body,
            );
        }
    };
}
