//! The exported entry points. They are assembly because stable Rust cannot ask for a function's
//! return address.

/// Interceptor stubs lie this far apart, in one section, so a small number names each.
pub(crate) const STUB_BYTES: usize = 32;

/// Whether `function` is an interceptor under its public name.
#[inline(always)]
pub(crate) fn is_public_stub(function: *const ()) -> bool {
    unsafe extern "C" {
        static __start_racewarden_public: u8;
        static __stop_racewarden_public: u8;
    }
    (&raw const __start_racewarden_public..&raw const __stop_racewarden_public)
        .contains(&function.cast())
}

/// The function `$name`, if the program was linked with one.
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
macro_rules! hook_stub {
    ($name:expr, $body:path) => {
        std::arch::global_asm!(
            ".pushsection .text.racewarden_hooks,\"ax\",@progbits",
            $crate::arch::stubs::function_start!("16", $name),
            $crate::arch::stubs::save_caller!(),
            "jmp {body}",
            $crate::arch::stubs::function_end!($name),
            ".popsection",
            body = sym $body,
        );
    };
}

/// Defines the symbols of the interceptor `$name`. The build gives the first its public name, and
/// points the runtime's own calls of that name at the third, which jumps to the function `$real`.
/// The second stands for the call in stacks, and lets a program that replaces the function call ours.
macro_rules! interceptor_stubs {
    ($name:expr, $body:path, $real:path) => {
        std::arch::global_asm!(
            ".pushsection racewarden_public,\"ax\",@progbits",
            $crate::arch::stubs::function_start!("32", concat!("__racewarden_public_", $name)),
            $crate::arch::stubs::save_caller!(),
            "jmp {body}",
            $crate::arch::stubs::function_end!(concat!("__racewarden_public_", $name)),
            ".section .text.racewarden_interceptors,\"ax\",@progbits",
            $crate::arch::stubs::function_start!("32", concat!("__interceptor_", $name)),
            $crate::arch::stubs::save_caller!(),
            "jmp {body}",
            $crate::arch::stubs::function_end!(concat!("__interceptor_", $name)),
            ".section .text.racewarden_real,\"ax\",@progbits",
            $crate::arch::stubs::function_start!("8", concat!("__wrap_", $name)),
            "mov r11, [rip + {real}]",
            "test r11, r11",
            "jz 2f",
            "jmp r11",
            "2:",
            "lea r11, [rip + {real}]",
            "jmp __racewarden_bind",
            $crate::arch::stubs::function_end!(concat!("__wrap_", $name)),
            ".popsection",
            body = sym $body,
            real = sym $real,
        );
    };
}

/// Exports `$name(address)`, which goes on to `$body(address, pc)`.
macro_rules! located_stub {
    ($name:expr, $body:path) => {
        std::arch::global_asm!(
            ".pushsection .text.racewarden_hooks,\"ax\",@progbits",
            $crate::arch::stubs::function_start!("16", $name),
            "mov rsi, [rsp]",
            "jmp {body}",
            $crate::arch::stubs::function_end!($name),
            ".popsection",
            body = sym $body,
        );
    };
}

/// Exports the access hook `$name(address)`, whose body is the test of `shadow::hit`. On a miss it
/// goes on to `$missed(address, pc, pairs, read)`. An access in a chunk that has no shadow yet goes to
/// `$other(address, pc)`, and so does one of 8 or 16 bytes that is not whole words of one chunk.
macro_rules! access_stub {
    ($name:expr, size: $size:expr, write: $write:expr, $missed:path, $other:path) => {
        std::arch::global_asm!(
            ".pushsection .text.racewarden_hooks,\"ax\",@progbits",
            $crate::arch::stubs::function_start!("64", $name),
            "mov rax, rdi",
            "shr rax, {chunk_bits}",
            "lea rdx, [rip + {chunks}]",
            "mov rdx, [rdx + rax * 8]",
            "test rdx, rdx",
            "jz 4f",
            ".if {size} >= 8",
            "test dil, 7",
            "jnz 4f",
            "mov esi, {ignored} ^ 255",
            ".else",
            "mov ecx, edi",
            "and ecx, 7",
            "mov esi, (1 << {size}) - 1",
            "shl esi, cl",
            "xor esi, {ignored}",
            ".endif",
            "mov ecx, edi",
            "and ecx, (1 << {chunk_bits}) - 8",
            ".if {size} == 16",
            "cmp ecx, (1 << {chunk_bits}) - 8",
            "je 4f",
            ".endif",
            ".if {write} == 0",
            "mov rax, [rdx + rcx * 2 + 8]",
            "or rax, rsi",
            "cmp rax, fs:[__racewarden_hit_pattern@tpoff]",
            "jne 2f",
            ".if {size} == 16",
            "mov rax, [rdx + rcx * 2 + 24]",
            "or rax, rsi",
            "cmp rax, fs:[__racewarden_hit_pattern@tpoff]",
            "jne 2f",
            ".endif",
            "ret",
            "2:",
            ".endif",
            ".if {size} == 16",
            "mov rax, [rdx + rcx * 2 + 16]",
            "or rax, rsi",
            "cmp rax, fs:[__racewarden_hit_pattern@tpoff]",
            "jne 3f",
            ".endif",
            "mov rax, [rdx + rcx * 2]",
            "or rax, rsi",
            "cmp rax, fs:[__racewarden_hit_pattern@tpoff]",
            "jne 3f",
            "ret",
            "3:",
            "lea rdx, [rdx + rcx * 2]",
            "mov rcx, fs:[__racewarden_hit_pattern@tpoff]",
            "xor rcx, rsi",
            "mov rsi, [rsp]",
            "jmp {missed}",
            "4:",
            "mov rsi, [rsp]",
            "jmp {other}",
            $crate::arch::stubs::function_end!($name),
            ".popsection",
            chunk_bits = const $crate::shadow::CHUNK_BITS,
            chunks = sym $crate::shadow::CHUNKS,
            ignored = const $crate::shadow::hit::IGNORED,
            size = const $size,
            write = const $write as u8,
            missed = sym $missed,
            other = sym $other,
        );
    };
}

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

macro_rules! function_end {
    ($name:expr) => {
        concat!(".cfi_endproc\n.size ", $name, ", . - ", $name)
    };
}

/// r11 holds no argument, and no caller expects it to be kept.
macro_rules! save_caller {
    () => {
        "mov r11, [rsp]\nmov fs:[__racewarden_caller@tpoff], r11"
    };
}

pub(crate) use {
    access_stub, function_end, function_start, hook_stub, interceptor_stubs, located_stub,
    save_caller, weak_function,
};
