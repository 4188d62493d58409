//! x86-64 with the System V calling convention.

pub mod arguments;
pub mod contexts;
pub mod frames;
pub mod instructions;
pub mod lanes;
pub mod passage;
pub mod relocation;
pub mod stubs;
pub mod thunks;
pub mod branches;
pub mod tls;

/// The size of the pages that mappings are made of.
pub const PAGE_BYTES: usize = 4096;

/// Linux hands out no address above this many bits unless a program asks for one.
pub const ADDRESS_BITS: u32 = 47;

/// Where a signal interrupted its thread.
///
/// # Safety
///
/// `context` is the third argument of a signal handler.
pub unsafe fn interrupted_pc(context: *mut std::ffi::c_void) -> usize {
    // SAFETY: the caller's promise.
    unsafe {
        (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs[libc::REG_RIP as usize] as usize
    }
}

/// The stack pointer of the code that a signal interrupted.
pub fn interrupted_sp(context: &libc::ucontext_t) -> usize {
    context.uc_mcontext.gregs[libc::REG_RSP as usize] as usize
}

/// Starts to fetch the cache line at `address`, which need not be mapped.
#[inline(always)]
pub fn prefetch(address: usize) {
    // SAFETY: a prefetch changes nothing, and never faults.
    unsafe {
        std::arch::asm!("prefetcht0 [{}]", in(reg) address, options(nostack, nomem, preserves_flags))
    };
}

/// The same for a line that is about to be written. An older processor does nothing.
#[inline(always)]
pub fn prefetch_to_write(address: usize) {
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, nomem, preserves_flags))
    };
}
