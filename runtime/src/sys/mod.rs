//! Memory, locks and the loader, on raw system calls that leave `errno` alone.

pub(crate) mod alloc;
pub(crate) mod imports;
pub(crate) mod latch;
pub(crate) mod lock;
pub(crate) mod modules;
pub(crate) mod pages;
pub(crate) mod pool;
pub(crate) mod real;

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
