//! x86-64 with the System V calling convention.

pub(crate) mod arguments;
pub(crate) mod contexts;
pub(crate) mod frames;
pub(crate) mod runs;
pub(crate) mod stubs;
pub(crate) mod tls;

/// The size of the pages that mappings are made of.
pub(crate) const PAGE_BYTES: usize = 4096;

/// Linux hands out no address above this many bits unless a program asks for one.
pub(crate) const ADDRESS_BITS: u32 = 47;

/// Where a signal interrupted its thread.
///
/// # Safety
///
/// `context` is the third argument of a signal handler.
pub(crate) unsafe fn interrupted_pc(context: *mut std::ffi::c_void) -> usize {
    // SAFETY: the caller's promise.
    unsafe {
        (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs[libc::REG_RIP as usize] as usize
    }
}

/// The stack pointer of the code that a signal interrupted.
pub(crate) fn interrupted_sp(context: &libc::ucontext_t) -> usize {
    context.uc_mcontext.gregs[libc::REG_RSP as usize] as usize
}
