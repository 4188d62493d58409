//! Network addresses and interfaces, to and from text.

use std::ffi::{c_int, c_uint};

use libc::{ifaddrs, in_addr, in6_addr};

use crate::intercept::table::{Bytes, Text};

type Hardware = *const [u8; 6];

fn address_bytes(family: c_int) -> usize {
    match family {
        libc::AF_INET => size_of::<in_addr>(),
        libc::AF_INET6 => size_of::<in6_addr>(),
        _ => 0,
    }
}

table! { result;
    inet_pton(family: c_int, text: Text, address: Bytes) -> c_int [text(text)] if result == 1 => [sets(address, address_bytes(family))];
    inet_ntop(family: c_int, address: Bytes) -> Text [gets(address, address_bytes(family))] ok [new_text(result)];
    inet_aton(text: Text, address: *const in_addr) -> c_int [text(text)] if result != 0 => [set(address)];
    inet_addr inet_network if_nametoindex(text: Text) [text(text)];
    if_indextoname(_index: c_uint) -> Text [] ok [new_text(result)];
    getifaddrs(list: *const *const ifaddrs) -> c_int [] ok [set(list) set(*list)];
    freeifaddrs(list: *const ifaddrs) [set(list)];
    ether_aton ether_aton_r(text: Text) -> Hardware [text(text)] ok [set(result)];
    ether_ntoa ether_ntoa_r(address: Hardware) -> Text [get(address)] ok [new_text(result)];
}
