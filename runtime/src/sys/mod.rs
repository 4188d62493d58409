//! Memory, locks and the loader, on raw system calls that leave `errno` alone.

pub(crate) mod alloc;
pub(crate) mod imports;
pub(crate) mod latch;
pub(crate) mod lock;
pub(crate) mod memo;
pub(crate) mod modules;
pub(crate) mod pages;
pub(crate) mod pool;
pub(crate) mod real;
pub(crate) mod switch;
pub(crate) mod unloaded;
pub(crate) mod walks;

use std::ffi::c_int;
use std::os::fd::AsFd;

use rustix::io::Errno;

/// Writes all of `bytes`, unbuffered.
pub(crate) fn write_all(file: impl AsFd, mut bytes: &[u8]) -> Result<(), Errno> {
    while !bytes.is_empty() {
        match rustix::io::write(&file, bytes) {
            Ok(count) => bytes = &bytes[count..],
            Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => rustix::thread::sched_yield(),
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Writes to standard error. If that is closed there is nowhere left to say so.
pub(crate) fn print(text: &str) {
    let _ = write_all(rustix::stdio::stderr(), text.as_bytes());
}

/// Ends the process at once.
pub(crate) fn exit(status: i32) -> ! {
    // SAFETY: `_exit` has no precondition.
    unsafe { libc::_exit(status) }
}

/// The calling thread's `errno`.
#[inline]
pub(crate) fn errno() -> c_int {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() }
}

#[inline]
pub(crate) fn set_errno(value: c_int) {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = value };
}

/// Runs `task`, which may call the C library, and puts `errno` back.
pub(crate) fn keeping_errno<R>(task: impl FnOnce() -> R) -> R {
    let before = errno();
    let result = task();
    set_errno(before);
    result
}
