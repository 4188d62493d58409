//! The runtime's thread-local words, each one instruction away.
//!
//! Stable Rust has no `#[thread_local]`. In an executable the words lie at fixed offsets from the
//! thread pointer. The shared runtime [fills the offsets in](super::relocation) when it wakes.

use std::arch::{asm, global_asm};

macro_rules! thread_word {
    ($(#[$doc:meta])* $name:ident) => {
        global_asm!(
            ".pushsection .tbss,\"awT\",@nobits",
            ".balign 8",
            concat!(".globl __racewarden_", stringify!($name)),
            concat!(".hidden __racewarden_", stringify!($name)),
            concat!(".type __racewarden_", stringify!($name), ",@object"),
            concat!("__racewarden_", stringify!($name), ": .zero 8"),
            ".popsection",
        );

        $(#[$doc])*
        pub mod $name {
            #[inline(always)]
            pub fn get() -> usize {
                let value: usize;
                // SAFETY: reads this thread's own copy of the word defined above.
                unsafe {
                    super::asm!(
                        concat!("mov {}, fs:[__racewarden_", stringify!($name), "@tpoff]"),
                        out(reg) value,
                        options(nostack, preserves_flags, readonly, pure),
                    );
                }
                value
            }

            #[inline(always)]
            pub fn set(value: usize) {
                // SAFETY: writes this thread's own copy of the word defined above.
                unsafe {
                    super::asm!(
                        concat!("mov fs:[__racewarden_", stringify!($name), "@tpoff], {}"),
                        in(reg) value,
                        options(nostack, preserves_flags),
                    );
                }
            }

            /// Sets `bits`. It is one instruction, so a signal cannot split it.
            #[inline(always)]
            pub fn set_bits(bits: usize) {
                // SAFETY: changes this thread's own copy of the word defined above.
                unsafe {
                    super::asm!(
                        concat!("or fs:[__racewarden_", stringify!($name), "@tpoff], {}"),
                        in(reg) bits,
                        options(nostack),
                    );
                }
            }

            /// Clears all but `bits`. It is one instruction, so a signal cannot split it.
            #[inline(always)]
            pub fn keep_bits(bits: usize) {
                // SAFETY: changes this thread's own copy of the word defined above.
                unsafe {
                    super::asm!(
                        concat!("and fs:[__racewarden_", stringify!($name), "@tpoff], {}"),
                        in(reg) bits,
                        options(nostack),
                    );
                }
            }
        }
    };
}

thread_word! {
    /// The address of the part of the thread's state that the leaf hooks use, or 0 before it has any.
    fast
}

thread_word! {
    /// The address of the rest of its state.
    thread
}

thread_word! {
    /// The kernel's id for the thread, once it has its state.
    kernel_id
}

thread_word! {
    /// Not 0 while the thread holds the global locks for a fork.
    forking
}

thread_word! {
    /// The bits of [`Pending`](crate::pending::Pending).
    pending
}

thread_word! {
    /// A bit for the rank of each lock that the thread holds, in builds that check ranks.
    held_ranks
}

thread_word! {
    /// What the access hooks compare cells with. See `store::shadow::hit`.
    hit_pattern
}

thread_word! {
    /// The return address of the latest call to an interceptor or an atomic hook.
    caller
}

thread_word! {
    /// The address of the target of the thunk that the thread came through last.
    target
}

thread_word! {
    /// The address of the innermost clean-up of `frames::on_unwind`, and how many there are.
    cleanup
}

thread_word! {
    /// The address of what the routine of a `pthread_once` in progress needs.
    once
}

thread_word! {
    /// The address of the thread's list of deferred signals.
    deferred
}

thread_word! {
    /// The signals that the call in progress asks for.
    invited
}

thread_word! {
    /// The start of the alternate stack that the runtime gave the thread.
    signal_stack
}

thread_word! {
    /// While a crash is being unwound, the address of what to do if that faults too.
    unwinding
}

thread_word! {
    /// The address of the thread's own state, once it has switched to a fiber.
    home
}

thread_word! {
    /// Not 0 while the child of a `vfork` has these words.
    vfork_child
}

thread_word! {
    /// What the scheduler knows the thread as, under exploration. Its fibers share it.
    scheduled
}
