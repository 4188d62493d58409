//! Hosts, networks, services and protocols by name. The forms without `_r` write one result for all
//! threads, and those with it may use all of their buffer.

use std::ffi::c_int;

use libc::{addrinfo, hostent, netent, protoent, servent, socklen_t};

use crate::intercept::table::{Bytes, Effects, Text};

type Found = *const usize;
type Cause = *const c_int;

impl Effects {
    unsafe fn writes_list(self, mut list: *const addrinfo) {
        // SAFETY: see `Effects`.
        while let Some(entry) = unsafe { list.as_ref() } {
            self.set(entry);
            self.sets(entry.ai_addr.cast::<u8>(), entry.ai_addrlen);
            // SAFETY: see `Effects`.
            unsafe { self.new_text(entry.ai_canonname) };
            list = entry.ai_next;
        }
    }

    /// Has looked up an entry, whose strings are in `buffer`.
    pub(super) fn looked_up<T>(self, entry: *const T, buffer: Bytes, size: usize, found: Found) {
        self.set(entry);
        self.sets(buffer, size);
        self.set(found);
    }
}

/// The flags, the family, the type and the protocol.
type Hints = *const [c_int; 4];

table! { result;
    getaddrinfo(host: Text, service: Text, hints: Hints, list: *const *const addrinfo) -> c_int
        [environment() text(host) text(service) get(hints)] in plugins if result == 0 => [set(list) writes_list(*list)];
    freeaddrinfo(list: *const addrinfo) [writes_list(list)];
    getnameinfo(address: Bytes, len: socklen_t, host: Text, host_size: socklen_t, service: Text, service_size: socklen_t, _flags: c_int) -> c_int
        [] in plugins if result == 0 => [gets(address, len) new_text_up_to(host, host_size) new_text_up_to(service, service_size)];

    gethostbyname gethostbyname2(name: Text) -> *const hostent [text(name)] in plugins ok [set(result)];
    gethostbyaddr(address: Bytes, len: socklen_t) -> *const hostent [gets(address, len)] in plugins ok [set(result)];
    gethostbyname_r(name: Text, entry: *const hostent, buffer: Bytes, size: usize, found: Found, cause: Cause)
        [text(name)] in plugins then [looked_up(entry, buffer, size, found) set(cause)];
    gethostbyname2_r(name: Text, _family: c_int, entry: *const hostent, buffer: Bytes, size: usize, found: Found, cause: Cause)
        [text(name)] in plugins then [looked_up(entry, buffer, size, found) set(cause)];
    gethostbyaddr_r(address: Bytes, len: socklen_t, _family: c_int, entry: *const hostent, buffer: Bytes, size: usize, found: Found, cause: Cause)
        [gets(address, len)] in plugins then [looked_up(entry, buffer, size, found) set(cause)];

    getservbyname(name: Text, protocol: Text) -> *const servent [text(name) text(protocol)] in plugins ok [set(result)];
    getservbyport(_port: c_int, protocol: Text) -> *const servent [text(protocol)] in plugins ok [set(result)];
    getservbyname_r(name: Text, protocol: Text, entry: *const servent, buffer: Bytes, size: usize, found: Found)
        [text(name) text(protocol)] in plugins then [looked_up(entry, buffer, size, found)];
    getservbyport_r(_port: c_int, protocol: Text, entry: *const servent, buffer: Bytes, size: usize, found: Found)
        [text(protocol)] in plugins then [looked_up(entry, buffer, size, found)];

    getprotobyname(name: Text) -> *const protoent [text(name)] in plugins ok [set(result)];
    getprotobynumber getprotoent() -> *const protoent [] in plugins ok [set(result)];
    getprotobyname_r(name: Text, entry: *const protoent, buffer: Bytes, size: usize, found: Found)
        [text(name)] in plugins then [looked_up(entry, buffer, size, found)];
    getprotobynumber_r(_number: c_int, entry: *const protoent, buffer: Bytes, size: usize, found: Found)
        [] in plugins then [looked_up(entry, buffer, size, found)];

    getnetbyname(name: Text) -> *const netent [text(name)] in plugins ok [set(result)];
    getnetbyaddr getnetent() -> *const netent [] in plugins ok [set(result)];
    gethostent() -> *const hostent [] in plugins ok [set(result)];
    getservent() -> *const servent [] in plugins ok [set(result)];
}
