//! Reading and writing through descriptors. What is written happens before it is read.

use std::ffi::{c_int, c_long, c_uint};

use libc::{iovec, off_t};
use racewarden_detect::access;
use racewarden_services::descriptors::{self, Channel, Kind};
use racewarden_services::signals;
use racewarden_sys::os;

use super::table::{Bytes, Effects, amount};

/// How many bytes a call takes shows only afterwards, when the receiver may already have been
/// handed the buffer. So those offered count as read beforehand, up to this many, as a program may
/// offer the rest of a long buffer again and again.
const MOST_OFFERED: usize = 1 << 20;

/// # Safety
///
/// There are `count` parts, unless the kernel would refuse that many.
unsafe fn list<'a>(parts: *const iovec, count: impl TryInto<usize>) -> &'a [iovec] {
    let count = amount(count);
    if parts.is_null() || count > libc::UIO_MAXIOV as usize {
        return &[];
    }
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(parts, count) }
}

impl Effects {
    #[inline(never)]
    pub(super) fn uses(self, descriptor: c_int) {
        self.0
            .with_thread(|thread, site| descriptors::uses(thread, site, descriptor));
    }

    /// Uses a descriptor to send. It comes last, since all before it is then the receiver's.
    #[inline(never)]
    pub(super) fn sends(self, to: c_int) {
        self.0
            .with_thread(|thread, site| descriptors::uses(thread, site, to).send(thread));
    }

    /// Has received through a descriptor that it used.
    #[inline(never)]
    pub(super) fn received(self, from: c_int) {
        self.0
            .with_thread(|thread, _| descriptors::route(thread, from).receive(thread));
    }

    /// Has read `len` bytes, which may be the records of signals.
    #[inline(never)]
    unsafe fn filled(self, from: c_int, buffer: Bytes, len: isize) {
        self.0.with_thread(|thread, site| {
            let route = descriptors::route(thread, from);
            route.receive(thread);
            if route.may_give_signals() {
                let records = buffer.cast::<libc::signalfd_siginfo>();
                for index in 0..amount(len) / size_of::<libc::signalfd_siginfo>() {
                    // SAFETY: see `Effects`.
                    let record = unsafe { records.add(index).read_unaligned() };
                    signals::receives(thread, record.ssi_signo as c_int, &information(&record));
                }
            }
            access::write(thread, site, buffer as usize, amount(len));
        });
    }

    /// A call that has failed may have found that the other end is closed.
    #[inline(never)]
    pub(super) fn failed(self, descriptor: c_int) {
        if matches!(os::errno(), libc::EPIPE | libc::ECONNRESET) {
            self.received(descriptor);
        }
    }

    #[inline(never)]
    pub(super) fn sends_into(self, channel: Channel) {
        self.0.with_thread(|thread, _| channel.send(thread));
    }

    #[inline(never)]
    pub(super) fn received_from(self, channel: Channel) {
        self.0.with_thread(|thread, _| channel.receive(thread));
    }

    pub(super) fn offers(self, buffer: Bytes, size: usize) {
        self.gets(buffer, size.min(MOST_OFFERED));
    }

    /// Calls `access` with the first `size` bytes of the parts.
    unsafe fn in_parts(
        self,
        parts: *const iovec,
        count: usize,
        mut size: usize,
        access: fn(Self, Bytes, usize),
    ) {
        // SAFETY: see `Effects`.
        let parts = unsafe { list(parts, count) };
        self.gets(parts.as_ptr(), parts.len());
        for part in parts {
            access(self, part.iov_base.cast(), part.iov_len.min(size));
            size = size.saturating_sub(part.iov_len);
        }
    }

    pub(super) unsafe fn offers_parts(self, parts: *const iovec, count: impl TryInto<usize>) {
        // SAFETY: see `Effects`.
        unsafe { self.in_parts(parts, amount(count), MOST_OFFERED, Self::gets) };
    }

    pub(super) unsafe fn filled_parts(
        self,
        parts: *const iovec,
        count: impl TryInto<usize>,
        size: isize,
    ) {
        // SAFETY: see `Effects`.
        unsafe { self.in_parts(parts, amount(count), amount(size), Self::sets) };
    }

    /// Moves data between descriptors. It comes before and after the call, since the data may be
    /// there already or come meanwhile.
    fn relays(self, from: c_int, to: c_int) {
        self.0.with_thread(|thread, _| {
            descriptors::route(thread, from).receive(thread);
            descriptors::route(thread, to).send(thread);
        });
    }
}

/// As much of a signal's record as tells who sent it.
fn information(record: &libc::signalfd_siginfo) -> libc::siginfo_t {
    /// The sender's id follows the number, the error, the code and padding.
    const SENDER: usize = 4;
    let mut words = [0; size_of::<libc::siginfo_t>() / size_of::<u32>()];
    words[SENDER] = record.ssi_pid;
    // SAFETY: the type is nothing but integers.
    let mut information: libc::siginfo_t = unsafe { std::mem::transmute(words) };
    information.si_code = record.ssi_code;
    information
}

fn queue(id: c_int) -> Channel {
    Channel::new(Kind::File, id as u64)
}

/// A System V message starts with its type.
const TYPE_BYTES: usize = size_of::<c_long>();

table! { result;
    read __read_chk pread pread64 __pread_chk __pread64_chk(from: c_int, buffer: Bytes) -> isize
        [uses(from)] ok [filled(from, buffer, result)] if result < 0 => [failed(from)];
    readv preadv preadv64 preadv2 preadv64v2(from: c_int, parts: *const iovec, count: c_int) -> isize
        [uses(from)] ok [received(from) filled_parts(parts, count, result)] if result < 0 => [failed(from)];
    write pwrite pwrite64(to: c_int, buffer: Bytes, size: usize) -> isize
        [offers(buffer, size) sends(to)] if result < 0 => [failed(to)];
    writev pwritev pwritev64 pwritev2 pwritev64v2(to: c_int, parts: *const iovec, count: c_int) -> isize
        [offers_parts(parts, count) sends(to)] if result < 0 => [failed(to)];

    sendfile sendfile64(to: c_int, from: c_int, offset: *const off_t) -> isize
        [set(offset) uses(from) uses(to) relays(from, to)] ok [relays(from, to)];
    splice copy_file_range(from: c_int, from_offset: *const off_t, to: c_int, to_offset: *const off_t) -> isize
        [set(from_offset) set(to_offset) uses(from) uses(to) relays(from, to)] ok [relays(from, to)];
    tee(from: c_int, to: c_int) -> isize [uses(from) uses(to) relays(from, to)] ok [relays(from, to)];

    eventfd_read(from: c_int, value: *const u64) -> c_int [uses(from)] ok [received(from) set(value)];
    eventfd_write(to: c_int) [sends(to)];
    timerfd_settime(timer: c_int, _flags: c_int, new: *const libc::itimerspec, old: *const libc::itimerspec) -> c_int
        [get(new) set(old) sends(timer)];
    timerfd_gettime(timer: c_int, left: *const libc::itimerspec) -> c_int [uses(timer)] ok [set(left)];

    mq_send mq_timedsend(to: c_int, message: Bytes, size: usize) [offers(message, size) sends(to)];
    mq_receive mq_timedreceive(from: c_int, message: Bytes, _size: usize, priority: *const c_uint) -> isize
        [uses(from)] ok [received(from) sets(message, result) set(priority)];
    msgsnd(id: c_int, message: Bytes, size: usize) [offers(message, size.saturating_add(TYPE_BYTES)) sends_into(queue(id))];
    msgrcv(id: c_int, message: Bytes) -> isize [] ok [received_from(queue(id)) sets(message, amount(result) + TYPE_BYTES)];

    lseek lseek64 ftruncate ftruncate64 fallocate fallocate64 posix_fallocate posix_fallocate64
        fsync fdatasync fchmod fchown fchdir(file: c_int) [uses(file)];
}
