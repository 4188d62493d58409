//! The layout of glibc's `jmp_buf` and `ucontext_t`, and calls that return more than once.

use std::arch::naked_asm;
use std::ffi::c_void;
use std::mem::offset_of;

use libc::ucontext_t;

/// Four bytes of a `jmp_buf` that glibc does not use: the padding after `__mask_was_saved`. The
/// shorter buffer of `pthread_cleanup_push` has them too.
pub fn spare_of_jump_buffer(buffer: usize) -> *mut u32 {
    const REGISTERS: usize = 8;
    (buffer + REGISTERS * size_of::<usize>() + size_of::<u32>()) as *mut u32
}

/// Eight words of a context that neither glibc nor the kernel uses: `__reserved1`.
pub fn spare_of_context<T>(context: *mut ucontext_t) -> *mut T {
    const { assert!(size_of::<T>() <= 64 && align_of::<T>() <= 8) };
    let offset = offset_of!(ucontext_t, uc_mcontext.fpregs) + size_of::<usize>();
    context.wrapping_byte_add(offset).cast()
}

/// Runs `task` once. `context` is filled in first, such that resuming it returns from this call.
///
/// # Safety
///
/// `context` is writable, and is not resumed after this call has returned.
pub unsafe fn with_context(context: *mut ucontext_t, mut task: impl FnMut()) {
    extern "C" fn run(task: &mut Option<&mut dyn FnMut()>) {
        if let Some(task) = task.take() {
            task();
        }
    }

    /// `getcontext` restores the registers that a callee must keep, so `task` survives in one.
    #[unsafe(naked)]
    unsafe extern "C" fn save_and_run(context: *mut ucontext_t, task: *mut c_void) {
        naked_asm!(
            ".cfi_startproc",
            "push rbx",
            ".cfi_def_cfa_offset 16",
            ".cfi_offset rbx, -16",
            "mov rbx, rsi",
            "call {getcontext}",
            "mov rdi, rbx",
            "call {run}",
            "pop rbx",
            ".cfi_def_cfa_offset 8",
            "ret",
            ".cfi_endproc",
            getcontext = sym libc::getcontext,
            run = sym run,
        )
    }

    let mut task = Some(&mut task as &mut dyn FnMut());
    // SAFETY: the caller's promise, and `run` gets the type of data that it expects.
    unsafe { save_and_run(context, (&raw mut task).cast()) };
}

/// The function to give `makecontext` in place of `routine`. When the routine returns, it calls
/// `finished` with the context's successor.
///
/// # Safety
///
/// `context` is about to be passed to `makecontext`, which leaves these registers alone.
pub unsafe fn wrap_routine(
    context: *mut ucontext_t,
    routine: usize,
    finished: unsafe extern "C" fn(*mut ucontext_t),
) -> usize {
    /// The routine's return address takes the place of this one's, so its arguments lie as they did.
    #[unsafe(naked)]
    unsafe extern "C" fn enter() {
        naked_asm!(
            ".cfi_startproc",
            ".cfi_undefined rip",
            "pop r15",
            "call r12",
            "mov rdi, r13",
            "call r14",
            "jmp r15",
            ".cfi_endproc",
        )
    }

    // SAFETY: the caller's promise.
    unsafe {
        let registers = &mut (*context).uc_mcontext.gregs;
        registers[libc::REG_R12 as usize] = routine as i64;
        registers[libc::REG_R13 as usize] = (*context).uc_link as i64;
        registers[libc::REG_R14 as usize] = finished as usize as i64;
    }
    enter as *const () as usize
}

/// The integer arguments of a call, which may be changed before it goes on.
pub type Registers = [usize; 6];

/// Defines `$name`, which calls `$prelude(&mut Registers)` and then jumps to the address that it
/// gives. The function there finds the stack, the return address and the first floating-point argument as
/// the program left them.
#[macro_export]
macro_rules! detour_function {
    ($(#[$attribute:meta])* $name:ident, $prelude:path) => {
        $(#[$attribute])*
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                "sub rsp, 16",
                ".cfi_adjust_cfa_offset 16",
                "movups [rsp], xmm0",
                // A variadic function takes the number of its vector arguments in rax.
                ".irp register, rax, r9, r8, rcx, rdx, rsi, rdi",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                "mov rdi, rsp",
                "call {prelude}",
                "mov r11, rax",
                ".irp register, rdi, rsi, rdx, rcx, r8, r9, rax",
                "pop \\register",
                ".cfi_adjust_cfa_offset -8",
                ".endr",
                "movups xmm0, [rsp]",
                "add rsp, 16",
                ".cfi_adjust_cfa_offset -16",
                "jmp r11",
                ".cfi_endproc",
                prelude = sym $prelude,
            )
        }
    };
}

/// Defines `$name` as `vfork`. It returns what `$finish` makes of the system call's result, in the
/// child and then in the parent.
#[macro_export]
macro_rules! vfork_function {
    ($name:ident, $finish:path) => {
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                // The child overwrites the stack, so the return address waits in a register.
                "pop rdi",
                ".cfi_adjust_cfa_offset -8",
                ".cfi_register rip, rdi",
                "mov eax, {number}",
                "syscall",
                "push rdi",
                ".cfi_adjust_cfa_offset 8",
                // libgcc takes `.cfi_restore` to mean "not saved", whatever the initial rule was.
                ".cfi_offset rip, -8",
                "mov rdi, rax",
                "jmp {finish}",
                ".cfi_endproc",
                number = const libc::SYS_vfork,
                finish = sym $finish,
            )
        }
    };
}
