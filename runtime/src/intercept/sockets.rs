//! Sockets: connecting, and messages with addresses, parts and descriptors.

use std::ffi::{c_int, c_uint};

use libc::{mmsghdr, msghdr, socklen_t};
use racewarden_services::descriptors::{self, Address, Kind};
use racewarden_sys::os;

use super::table::{Bytes, Effects, amount};

type Length = *const socklen_t;

impl Effects {
    /// Reads an address that the program gives.
    unsafe fn address(self, address: Bytes, len: socklen_t) -> Address {
        let len = amount(len);
        if address.is_null() || len > size_of::<libc::sockaddr_storage>() {
            return Address::Unbound;
        }
        self.gets(address, len);
        // SAFETY: see `Effects`.
        Address::parse(unsafe { std::slice::from_raw_parts(address, len) })
    }

    /// Uses a socket to reach an address, or else its peer.
    unsafe fn sends_to(self, socket: c_int, address: Bytes, len: socklen_t) {
        // SAFETY: see `Effects`.
        let address = unsafe { self.address(address, len) };
        self.sends(socket);
        self.sends_into(address.channel(Kind::Address));
    }

    /// How many bytes a result may have. The length means nothing if there is no place for one.
    unsafe fn room(self, place: Bytes, len: Length) -> socklen_t {
        if place.is_null() {
            return 0;
        }
        // SAFETY: see `Effects`.
        unsafe { self.value(len) }
    }

    /// Has written a result's whole length, and as much of it as there was room for.
    unsafe fn answered(self, place: Bytes, len: Length, room: socklen_t) {
        if !place.is_null() && !len.is_null() {
            self.set(len);
            // SAFETY: see `Effects`.
            self.sets(place, room.min(unsafe { *len }));
        }
    }

    fn readdressed(self, socket: c_int) {
        self.0
            .with_thread(|thread, _| descriptors::readdressed(thread, socket));
    }

    fn listens(self, socket: c_int) {
        self.uses(socket);
        if let Some(address) = Address::of(socket) {
            self.sends_into(address.channel(Kind::Listening));
        }
    }

    unsafe fn paired(self, ends: *const [c_int; 2]) {
        // SAFETY: see `Effects`.
        unsafe {
            descriptors::paired(*ends);
            self.opened_both(ends);
        }
    }

    /// Reads what a message says of where its pieces are, and gives it.
    unsafe fn header<'a>(self, message: *const msghdr) -> Option<&'a msghdr> {
        self.gets(
            message.cast::<u8>(),
            std::mem::offset_of!(msghdr, msg_flags),
        );
        // SAFETY: see `Effects`.
        unsafe { message.as_ref() }
    }

    unsafe fn sends_message(self, socket: c_int, message: *const msghdr) {
        // SAFETY: see `Effects`.
        unsafe {
            let Some(message) = self.header(message) else {
                return;
            };
            self.offers_parts(message.msg_iov, message.msg_iovlen);
            self.offers(message.msg_control.cast(), message.msg_controllen);
            self.sends_to(socket, message.msg_name.cast(), message.msg_namelen);
        }
    }

    /// The kernel notes each message's length only after it is on its way.
    unsafe fn sends_messages(self, socket: c_int, messages: *const mmsghdr, count: c_uint) {
        // SAFETY: see `Effects`.
        for message in unsafe { batch(messages, count) } {
            self.set(&message.msg_len);
            // SAFETY: see `Effects`.
            unsafe { self.sends_message(socket, &message.msg_hdr) };
        }
    }

    /// The room for the sender's address.
    unsafe fn message_room(self, message: *const msghdr) -> socklen_t {
        // SAFETY: see `Effects`.
        unsafe { self.header(message) }.map_or(0, |message| message.msg_namelen)
    }

    unsafe fn least_room(self, messages: *const mmsghdr, count: c_uint) -> socklen_t {
        // SAFETY: see `Effects`.
        let rooms = unsafe { batch(messages, count) }.iter();
        rooms.map(|it| it.msg_hdr.msg_namelen).min().unwrap_or(0)
    }

    unsafe fn filled_message(self, message: *const msghdr, room: socklen_t, size: isize) {
        // SAFETY: see `Effects`. The kernel has left whole control messages.
        unsafe {
            let message = &*message;
            self.set(&message.msg_flags);
            self.set(&message.msg_controllen);
            self.answered(message.msg_name.cast(), &message.msg_namelen, room);
            self.filled_parts(message.msg_iov, message.msg_iovlen, size);
            self.sets(message.msg_control.cast::<u8>(), message.msg_controllen);
            let mut next = libc::CMSG_FIRSTHDR(message);
            while !next.is_null() {
                let control = next.read_unaligned();
                if (control.cmsg_level, control.cmsg_type) == (libc::SOL_SOCKET, libc::SCM_RIGHTS) {
                    let passed = libc::CMSG_DATA(next).cast::<c_int>();
                    let bytes = control.cmsg_len.saturating_sub(libc::CMSG_LEN(0) as usize);
                    for index in 0..bytes / size_of::<c_int>() {
                        self.opened(passed.add(index).read_unaligned());
                    }
                }
                next = libc::CMSG_NXTHDR(message, next);
            }
        }
    }

    unsafe fn filled_messages(self, messages: *const mmsghdr, count: c_int, room: socklen_t) {
        // SAFETY: see `Effects`.
        for message in unsafe { batch(messages, count as c_uint) } {
            self.set(&message.msg_len);
            // SAFETY: see `Effects`.
            unsafe { self.filled_message(&message.msg_hdr, room, message.msg_len as isize) };
        }
    }
}

/// # Safety
///
/// `messages` is null, or there are `count` of them.
unsafe fn batch<'a>(messages: *const mmsghdr, count: c_uint) -> &'a [mmsghdr] {
    if messages.is_null() {
        return &[];
    }
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(messages, amount(count.min(libc::UIO_MAXIOV as c_uint))) }
}

/// With `MSG_TRUNC` the result can be more than was stored, and a stream stores nothing.
fn stored(result: isize, flags: c_int) -> isize {
    if flags & libc::MSG_TRUNC == 0 {
        result
    } else {
        0
    }
}

fn is_connecting(result: c_int) -> bool {
    result == 0 || os::errno() == libc::EINPROGRESS
}

table! { result;
    socket() -> c_int [] ok [opened(result)];
    socketpair(_family: c_int, _kind: c_int, _protocol: c_int, ends: *const [c_int; 2]) -> c_int [] ok [paired(ends)];
    bind(socket: c_int, place: Bytes, len: socklen_t) -> c_int [uses(socket)] ok [gets(place, len) readdressed(socket)];
    listen(socket: c_int) -> c_int [listens(socket)] ok [readdressed(socket)];
    connect(socket: c_int, place: Bytes, len: socklen_t) -> c_int
        [uses(socket) address(place, len) -> peer sends_into(peer.channel(Kind::Address))]
        if is_connecting(result) => [readdressed(socket) received_from(peer.channel(Kind::Listening))];
    accept accept4(listener: c_int, peer: Bytes, len: Length) -> c_int [uses(listener) room(peer, len) -> room]
        ok [received(listener) opened(result) answered(peer, len, room)]
        if result < 0 && os::errno() == libc::EINVAL => [received(listener)];
    shutdown(socket: c_int) [sends(socket)];

    getsockname getpeername(socket: c_int, place: Bytes, len: Length) -> c_int
        [uses(socket) room(place, len) -> room] ok [answered(place, len, room)];
    getsockopt(socket: c_int, _level: c_int, _name: c_int, value: Bytes, len: Length) -> c_int
        [uses(socket) room(value, len) -> room] ok [answered(value, len, room)];
    setsockopt(socket: c_int, _level: c_int, _name: c_int, value: Bytes, len: socklen_t) -> c_int
        [uses(socket)] ok [gets(value, len)];

    send(to: c_int, buffer: Bytes, size: usize) -> isize [offers(buffer, size) sends(to)] if result < 0 => [failed(to)];
    sendto(to: c_int, buffer: Bytes, size: usize, _flags: c_int, peer: Bytes, len: socklen_t) -> isize
        [offers(buffer, size) sends_to(to, peer, len)] if result < 0 => [failed(to)];
    sendmsg(to: c_int, message: *const msghdr) -> isize [sends_message(to, message)] if result < 0 => [failed(to)];
    sendmmsg(to: c_int, messages: *const mmsghdr, count: c_uint) -> c_int
        [sends_messages(to, messages, count)] if result < 0 => [failed(to)];

    recv(from: c_int, buffer: Bytes, _size: usize, flags: c_int) -> isize
        [uses(from)] ok [received(from) sets(buffer, stored(result, flags))] if result < 0 => [failed(from)];
    __recv_chk(from: c_int, buffer: Bytes, _size: usize, _room: usize, flags: c_int) -> isize
        [uses(from)] ok [received(from) sets(buffer, stored(result, flags))] if result < 0 => [failed(from)];
    recvfrom(from: c_int, buffer: Bytes, _size: usize, flags: c_int, peer: Bytes, len: Length) -> isize
        [uses(from) room(peer, len) -> room]
        ok [received(from) sets(buffer, stored(result, flags)) answered(peer, len, room)] if result < 0 => [failed(from)];
    __recvfrom_chk(from: c_int, buffer: Bytes, _size: usize, _room: usize, flags: c_int, peer: Bytes, len: Length) -> isize
        [uses(from) room(peer, len) -> room]
        ok [received(from) sets(buffer, stored(result, flags)) answered(peer, len, room)] if result < 0 => [failed(from)];
    recvmsg(from: c_int, message: *const msghdr, flags: c_int) -> isize [uses(from) message_room(message) -> room]
        ok [received(from) filled_message(message, room, stored(result, flags))] if result < 0 => [failed(from)];
    recvmmsg(from: c_int, messages: *const mmsghdr, count: c_uint) -> c_int [uses(from) least_room(messages, count) -> room]
        ok [received(from) filled_messages(messages, result, room)] if result < 0 => [failed(from)];
}
