//! The process's own ids, its standard error, its exit and `errno`.

use std::ffi::c_int;
use std::os::fd::AsFd;

use rustix::io::Errno;

/// Writes all of `bytes`, unbuffered.
pub fn write_all(file: impl AsFd, mut bytes: &[u8]) -> Result<(), Errno> {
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

/// Whether a file may grow to `size` bytes. A write past the process's limit would raise SIGXFSZ in the
/// program.
pub fn may_have_size(size: impl FnOnce() -> u64) -> bool {
    rustix::process::getrlimit(rustix::process::Resource::Fsize)
        .current
        .is_none_or(|limit| size() <= limit)
}

/// Writes to standard error. If that is closed there is nowhere left to say so.
pub fn print(text: &str) {
    let _ = write_all(rustix::stdio::stderr(), text.as_bytes());
}

/// Ends the process at once.
pub fn exit(status: i32) -> ! {
    // SAFETY: `_exit` has no precondition.
    unsafe { libc::_exit(status) }
}

/// The calling thread's `errno`.
#[inline]
pub fn errno() -> c_int {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() }
}

#[inline]
pub fn set_errno(value: c_int) {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = value };
}

/// Runs `task`, which may call the C library, and puts `errno` back.
pub fn keeping_errno<R>(task: impl FnOnce() -> R) -> R {
    let before = errno();
    let result = task();
    set_errno(before);
    result
}

/// The id of the process.
pub fn process_id() -> c_int {
    rustix::process::getpid().as_raw_nonzero().get()
}

/// The kernel's id for the calling thread.
pub fn kernel_id() -> c_int {
    rustix::thread::gettid().as_raw_nonzero().get()
}

/// The integer of `size` bytes at `address`, or its low half if it has 16. `None` if it is not mapped.
pub fn peek(address: usize, size: usize) -> Option<u64> {
    let mut bytes = [0u8; size_of::<u64>()];
    peek_into(address, &mut bytes[..size.min(size_of::<u64>())]).then(|| u64::from_le_bytes(bytes))
}

/// Copies the memory at `address` to `bytes`, and tells whether all of it is mapped.
pub fn peek_into(address: usize, bytes: &mut [u8]) -> bool {
    let iov_len = bytes.len();
    let [to, from] = [bytes.as_mut_ptr(), address as *mut u8].map(|start| libc::iovec {
        iov_base: start.cast(),
        iov_len,
    });
    // SAFETY: the kernel writes at most the length of `bytes`, and checks the address that it reads.
    let read =
        keeping_errno(|| unsafe { libc::process_vm_readv(process_id(), &to, 1, &from, 1, 0) });
    read == iov_len.cast_signed()
}
