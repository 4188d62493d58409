//! The exported entry points. They are assembly because stable Rust cannot ask for a function's
//! return address.

/// Interceptor stubs lie this far apart, in one section, so a small number names each.
pub const STUB_BYTES: usize = 32;

std::arch::global_asm!(
    ".pushsection .text.racewarden_interceptors,\"ax\",@progbits",
    ".balign 32",
    ".globl __racewarden_stub_anchor",
    ".hidden __racewarden_stub_anchor",
    "__racewarden_stub_anchor: .fill 32, 1, 0xcc",
    ".popsection",
);

/// An address in the section of the interceptor stubs, a whole number of stubs from each.
#[inline(always)]
pub fn anchor() -> usize {
    unsafe extern "C" {
        safe fn __racewarden_stub_anchor();
    }
    __racewarden_stub_anchor as *const () as usize
}

/// Whether `function` is an interceptor under its public name.
#[inline(always)]
pub fn is_public_stub(function: *const ()) -> bool {
    unsafe extern "C" {
        static __start_racewarden_public: u8;
        static __stop_racewarden_public: u8;
    }
    (&raw const __start_racewarden_public..&raw const __stop_racewarden_public)
        .contains(&function.cast())
}

/// The function `$name`, if the program was linked with one.
#[macro_export]
macro_rules! weak_function {
    ($name:literal) => {{
        let address: usize;
        // SAFETY: the linker fills the entry with the function's address, or with null.
        unsafe {
            std::arch::asm!(
                concat!(".weak ", $name),
                concat!("mov {}, [rip + ", $name, "@GOTPCREL]"),
                out(reg) address,
                options(nostack, preserves_flags, nomem, pure),
            );
            std::mem::transmute::<usize, Option<extern "C" fn() -> usize>>(address)
        }
    }};
}

/// Exports `$name`, which saves its return address in `tls::caller` and goes on to `$body`.
#[macro_export]
macro_rules! hook_stub {
    ($name:expr, $body:path) => {
        std::arch::global_asm!(
            ".pushsection .text.racewarden_hooks,\"ax\",@progbits",
            $crate::function_start!("16", $name),
            $crate::save_caller!(),
            "jmp {body}",
            $crate::function_end!($name),
            ".popsection",
            body = sym $body,
        );
    };
}

/// Defines the symbols of the interceptor `$name`. The build gives the first its public name, and
/// points the runtime's own calls of that name at the third, which jumps to the function `$real`.
/// The second stands for the call in stacks, and lets a program that replaces the function call ours.
#[macro_export]
macro_rules! interceptor_stubs {
    ($name:expr, $body:path, $real:path) => {
        std::arch::global_asm!(
            ".pushsection racewarden_public,\"ax\",@progbits",
            $crate::function_start!("32", concat!("__racewarden_public_", $name)),
            $crate::save_caller!(),
            "jmp {body}",
            $crate::function_end!(concat!("__racewarden_public_", $name)),
            ".section .text.racewarden_interceptors,\"ax\",@progbits",
            $crate::function_start!("32", concat!("__interceptor_", $name)),
            $crate::save_caller!(),
            "jmp {body}",
            $crate::function_end!(concat!("__interceptor_", $name)),
            ".section .text.racewarden_real,\"ax\",@progbits",
            $crate::function_start!("8", concat!("__wrap_", $name)),
            "mov r11, [rip + {real}]",
            "test r11, r11",
            "jz 2f",
            "jmp r11",
            "2:",
            "lea r11, [rip + {real}]",
            "jmp __racewarden_bind",
            $crate::function_end!(concat!("__wrap_", $name)),
            ".popsection",
            body = sym $body,
            real = sym $real,
        );
    };
}

#[macro_export]
macro_rules! function_start {
    ($align:expr, $name:expr) => {
        concat!(
            ".balign ",
            $align,
            "\n.globl ",
            $name,
            "\n.type ",
            $name,
            ",@function\n",
            $name,
            ":\n.cfi_startproc",
        )
    };
}

#[macro_export]
macro_rules! function_end {
    ($name:expr) => {
        concat!(".cfi_endproc\n.size ", $name, ", . - ", $name)
    };
}

/// r11 holds no argument, and no caller expects it to be kept.
#[macro_export]
macro_rules! save_caller {
    () => {
        "mov r11, [rsp]\nmov fs:[__racewarden_caller@tpoff], r11"
    };
}
