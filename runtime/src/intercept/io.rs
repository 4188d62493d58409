//! Files, pipes, sockets, eventfd and epoll. What is written to one happens before it is read.
//!
//! The kernel is asked what a descriptor is at each call, so it does not matter how the descriptor
//! was made, duplicated or inherited. A pipe or a file is told by its inode. The two ends of a
//! connection have none in common, nor has an eventfd one of its own, so all sockets count as one
//! channel and so do all eventfds. That can order too much, and so miss a race.

use std::ffi::{c_int, c_void};
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, Ordering};

use libc::{epoll_event, iovec, msghdr, off_t, sigset_t, sockaddr, socklen_t, timespec};
use rustix::fs::FileType;

use super::Call;

type Buffer = *mut c_void;

/// A way through the kernel. The clocks that were released to it are kept at its address.
#[repr(align(8))]
struct Channel {
    /// It has been added to an epoll set, so waiting on that can tell of a write.
    polled: AtomicBool,
}

/// Inodes are given out in sequence, so those in use together seldom share a channel.
static BY_INODE: [Channel; 4096] = [const { Channel::new() }; 4096];
static SOCKETS: Channel = Channel::new();
static EPOLL: Channel = Channel::new();

impl Channel {
    const fn new() -> Self {
        let polled = AtomicBool::new(false);
        Self { polled }
    }

    fn of(descriptor: c_int) -> Option<&'static Self> {
        Self::with_type(descriptor).map(|(channel, _)| channel)
    }

    /// The channel whose reader sees the end of the data when `descriptor` is closed.
    fn ending_with(descriptor: c_int) -> Option<&'static Self> {
        let (channel, kind) = Self::with_type(descriptor)?;
        matches!(kind, FileType::Fifo | FileType::Socket).then_some(channel)
    }

    /// `None` for a device, from which a program does not read back what it wrote.
    fn with_type(descriptor: c_int) -> Option<(&'static Self, FileType)> {
        // SAFETY: the number is not -1, and `fstat` only fails if it is not open.
        let file = (descriptor >= 0).then(|| unsafe { BorrowedFd::borrow_raw(descriptor) })?;
        let status = rustix::fs::fstat(file).ok()?;
        match FileType::from_raw_mode(status.st_mode) {
            FileType::CharacterDevice | FileType::Directory => None,
            FileType::Socket => Some((&SOCKETS, FileType::Socket)),
            kind => Some((&BY_INODE[status.st_ino as usize % BY_INODE.len()], kind)),
        }
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self) as usize
    }
}

impl Call {
    /// Comes before a call whose effect another thread may see at once.
    fn sends(self, channel: Option<&Channel>) {
        let Some(channel) = channel else { return };
        self.tell(|thread, _| {
            thread.release(channel.address());
            if channel.polled.load(Ordering::SeqCst) {
                thread.release(EPOLL.address());
            }
        });
    }

    /// Runs `receive`, whose result is negative on failure. The descriptor is looked at first,
    /// since another thread may close it as soon as the call returns.
    fn receives<T: Default + PartialOrd>(self, from: c_int, receive: impl FnOnce() -> T) -> T {
        let channel = Channel::of(from);
        let result = receive();
        if let Some(channel) = channel.filter(|_| result >= T::default()) {
            self.tell(|thread, _| thread.acquire(channel.address()));
        }
        result
    }

    /// The same for a call that fills `buffer`, which holds `size` bytes, and gives their number.
    fn fills(
        self,
        from: c_int,
        buffer: Buffer,
        size: usize,
        fill: impl FnOnce() -> isize,
    ) -> isize {
        let count = self.receives(from, fill);
        self.writes(buffer, size.min(count.max(0) as usize));
        count
    }

    /// Runs `send`.
    fn drains(self, to: c_int, send: impl FnOnce() -> isize) -> isize {
        self.sends(Channel::of(to));
        send()
    }

    /// The same for a call that is given `size` bytes of `buffer`. How many it takes shows only
    /// afterwards, when the receiver may already have been handed the buffer. So they count as read
    /// beforehand, up to a bound, as a program may offer the rest of a long buffer again and again.
    fn drains_from(
        self,
        to: c_int,
        buffer: Buffer,
        size: usize,
        send: impl FnOnce() -> isize,
    ) -> isize {
        const MOST_BYTES: usize = 1 << 20;
        self.reads(buffer, size.min(MOST_BYTES));
        self.drains(to, send)
    }

    /// `descriptor` has been found ready.
    pub(super) fn is_ready(self, descriptor: c_int) {
        if let Some(channel) = Channel::of(descriptor) {
            self.tell(|thread, _| thread.acquire(channel.address()));
        }
    }

    /// Passes on the number of events that a wait for epoll gave.
    fn polled(self, events: *mut epoll_event, count: c_int) -> c_int {
        if count > 0 {
            self.tell(|thread, _| thread.acquire(EPOLL.address()));
            self.writes(events, count as usize * size_of::<epoll_event>());
        }
        count
    }
}

intercept! { call, real;
    fn read(from: c_int, buffer: Buffer, size: usize) -> isize {
        call.fills(from, buffer, size, || real(from, buffer, size))
    }

    fn __read_chk(from: c_int, buffer: Buffer, size: usize, room: usize) -> isize {
        call.fills(from, buffer, size, || real(from, buffer, size, room))
    }

    fn pread(from: c_int, buffer: Buffer, size: usize, offset: off_t) -> isize {
        call.fills(from, buffer, size, || real(from, buffer, size, offset))
    }

    fn pread64(from: c_int, buffer: Buffer, size: usize, offset: off_t) -> isize {
        call.fills(from, buffer, size, || real(from, buffer, size, offset))
    }

    fn recv(from: c_int, buffer: Buffer, size: usize, flags: c_int) -> isize {
        // On a stream, `MSG_TRUNC` discards the bytes.
        let filled = if flags & libc::MSG_TRUNC == 0 { size } else { 0 };
        call.fills(from, buffer, filled, || real(from, buffer, size, flags))
    }

    fn __recv_chk(from: c_int, buffer: Buffer, size: usize, room: usize, flags: c_int) -> isize {
        let filled = if flags & libc::MSG_TRUNC == 0 { size } else { 0 };
        call.fills(from, buffer, filled, || real(from, buffer, size, room, flags))
    }

    fn recvfrom(from: c_int, buffer: Buffer, size: usize, flags: c_int, peer: *mut sockaddr, length: *mut socklen_t) -> isize {
        let filled = if flags & libc::MSG_TRUNC == 0 { size } else { 0 };
        call.fills(from, buffer, filled, || real(from, buffer, size, flags, peer, length))
    }

    fn readv(from: c_int, parts: *const iovec, count: c_int) -> isize {
        call.receives(from, || real(from, parts, count))
    }

    fn recvmsg(from: c_int, message: *mut msghdr, flags: c_int) -> isize {
        call.receives(from, || real(from, message, flags))
    }

    fn eventfd_read(from: c_int, value: *mut u64) -> c_int {
        call.receives(from, || real(from, value))
    }

    fn accept(listener: c_int, peer: *mut sockaddr, length: *mut socklen_t) -> c_int {
        call.receives(listener, || real(listener, peer, length))
    }

    fn accept4(listener: c_int, peer: *mut sockaddr, length: *mut socklen_t, flags: c_int) -> c_int {
        call.receives(listener, || real(listener, peer, length, flags))
    }

    fn write(to: c_int, buffer: Buffer, size: usize) -> isize {
        call.drains_from(to, buffer, size, || real(to, buffer, size))
    }

    fn pwrite(to: c_int, buffer: Buffer, size: usize, offset: off_t) -> isize {
        call.drains_from(to, buffer, size, || real(to, buffer, size, offset))
    }

    fn pwrite64(to: c_int, buffer: Buffer, size: usize, offset: off_t) -> isize {
        call.drains_from(to, buffer, size, || real(to, buffer, size, offset))
    }

    fn writev(to: c_int, parts: *const iovec, count: c_int) -> isize {
        call.drains(to, || real(to, parts, count))
    }

    fn send(to: c_int, buffer: Buffer, size: usize, flags: c_int) -> isize {
        call.drains_from(to, buffer, size, || real(to, buffer, size, flags))
    }

    fn sendto(to: c_int, buffer: Buffer, size: usize, flags: c_int, peer: *const sockaddr, length: socklen_t) -> isize {
        call.drains_from(to, buffer, size, || real(to, buffer, size, flags, peer, length))
    }

    fn sendmsg(to: c_int, message: *const msghdr, flags: c_int) -> isize {
        call.drains(to, || real(to, message, flags))
    }

    fn eventfd_write(to: c_int, value: u64) -> c_int {
        call.sends(Channel::of(to));
        real(to, value)
    }

    fn connect(socket: c_int, peer: *const sockaddr, length: socklen_t) -> c_int {
        call.sends(Some(&SOCKETS));
        real(socket, peer, length)
    }

    fn shutdown(socket: c_int, how: c_int) -> c_int {
        call.sends(Some(&SOCKETS));
        real(socket, how)
    }

    fn close(descriptor: c_int) -> c_int {
        call.sends(Channel::ending_with(descriptor));
        real(descriptor)
    }

    /// The event carries a word of the caller's choice, often a pointer, to the thread that waits.
    fn epoll_ctl(set: c_int, operation: c_int, descriptor: c_int, event: *mut epoll_event) -> c_int {
        if let Some(channel) = Channel::of(descriptor).filter(|_| operation == libc::EPOLL_CTL_ADD) {
            channel.polled.store(true, Ordering::SeqCst);
        }
        if operation != libc::EPOLL_CTL_DEL {
            call.sends(Some(&EPOLL));
        }
        real(set, operation, descriptor, event)
    }

    fn epoll_wait(set: c_int, events: *mut epoll_event, room: c_int, milliseconds: c_int) -> c_int {
        call.polled(events, real(set, events, room, milliseconds))
    }

    fn epoll_pwait(set: c_int, events: *mut epoll_event, room: c_int, milliseconds: c_int, mask: *const sigset_t) -> c_int {
        call.polled(events, real(set, events, room, milliseconds, mask))
    }

    fn epoll_pwait2(set: c_int, events: *mut epoll_event, room: c_int, time: *const timespec, mask: *const sigset_t) -> c_int {
        call.polled(events, real(set, events, room, time, mask))
    }
}
