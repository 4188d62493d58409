//! The channels of sockets.
//!
//! A connection is one channel in both directions: a thread that reads a reply comes after the one
//! that sent the request, even if another process answered.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicU64, Ordering};

use libc::{AF_INET, AF_INET6, AF_UNIX, SOL_SOCKET, sockaddr, socklen_t};
use racewarden_sys::os::{self, keeping_errno};

use super::channel::{Channel, Kind, PER_KIND, Route, hash, last_component};
use super::kernel::Nature;

/// What the two ends can agree on of a socket's address. A host has many names, so an Internet
/// address is its port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Address {
    Unbound,
    /// `exact` is for addresses that the kernel gave. `loose` is also the same for another path.
    Bound {
        exact: u64,
        loose: u64,
    },
    OtherFamily,
}

impl Address {
    /// From the bytes of a `sockaddr`.
    pub fn parse(bytes: &[u8]) -> Self {
        let bound = |exact, loose| Self::Bound { exact, loose };
        let Some((&family, rest)) = bytes.split_first_chunk() else {
            return Self::Unbound;
        };
        match (c_int::from(u16::from_ne_bytes(family)), rest) {
            (AF_INET | AF_INET6, [0, 0, ..]) | (AF_UNIX, []) => Self::Unbound,
            (AF_INET | AF_INET6, &[high, low, ..]) => {
                let port = u16::from_be_bytes([high, low]).into();
                bound(port, port)
            }
            (AF_UNIX, [0, ..]) => bound(hash(rest), hash(rest)),
            (AF_UNIX, _) => {
                let path = rest.split(|&byte| byte == 0).next().unwrap_or(rest);
                bound(hash(path), hash(last_component(path)))
            }
            _ => Self::OtherFamily,
        }
    }

    /// `kind` is `Address` or `Listening`.
    pub fn channel(self, kind: Kind) -> Channel {
        match self {
            Self::Bound { loose, .. } => Channel::new(kind, loose),
            Self::Unbound | Self::OtherFamily => Channel::NONE,
        }
    }

    fn exact(self) -> u64 {
        match self {
            Self::Bound { exact, .. } => exact,
            Self::Unbound | Self::OtherFamily => 0,
        }
    }

    pub fn of(socket: c_int) -> Option<Self> {
        Self::asked(libc::getsockname, socket)
    }

    /// `getpeername` refuses while a connection is being made and after it was reset. The option
    /// does not, but must not be asked for more bytes than the address has.
    fn of_peer(socket: c_int) -> Option<Self> {
        Self::asked(libc::getpeername, socket).or_else(|| {
            Some(Self::parse(
                &option(socket, libc::SO_PEERNAME)?.to_ne_bytes(),
            ))
        })
    }

    fn asked(
        question: unsafe extern "C" fn(c_int, *mut sockaddr, *mut socklen_t) -> c_int,
        socket: c_int,
    ) -> Option<Self> {
        let mut bytes = [0u8; size_of::<libc::sockaddr_storage>()];
        let mut len = bytes.len() as socklen_t;
        // SAFETY: the length is that of the bytes, which the kernel takes at any alignment.
        let status =
            keeping_errno(|| unsafe { question(socket, bytes.as_mut_ptr().cast(), &mut len) });
        (status == 0).then(|| Self::parse(&bytes[..bytes.len().min(len as usize)]))
    }
}

fn option(socket: c_int, name: c_int) -> Option<c_int> {
    let (mut value, mut len) = (0, size_of::<c_int>() as socklen_t);
    let place: *mut c_void = (&raw mut value).cast();
    // SAFETY: the length is that of the value.
    let status =
        keeping_errno(|| unsafe { libc::getsockopt(socket, SOL_SOCKET, name, place, &mut len) });
    (status == 0).then_some(value)
}

/// Whether another process made the connection that a local socket has accepted. Otherwise its two
/// ends know only the listener's path, which all its connections share.
fn is_from_another_process(socket: c_int) -> bool {
    // The process comes first in the credentials.
    let own = os::process_id();
    option(socket, libc::SO_PEERCRED).is_some_and(|process| process != own)
}

/// The ends of a pair have neither an address nor an inode in common. For each end that was seen
/// being made, this has the low bits of its identity above its channel.
static PAIRS: [AtomicU64; PER_KIND] = [const { AtomicU64::new(0) }; PER_KIND];

pub(super) fn pair(ends: [u64; 2]) {
    let channel = Channel::new(Kind::Pipe, ends[0]);
    for end in ends {
        let entry = end << u16::BITS | u64::from(channel.0);
        PAIRS[end as usize % PER_KIND].store(entry, Ordering::Relaxed);
    }
}

fn channel_of_pair(end: u64) -> Channel {
    let entry = PAIRS[end as usize % PER_KIND].load(Ordering::Relaxed);
    match (entry ^ end << u16::BITS).try_into() {
        Ok(channel) => Channel(channel),
        Err(_) => Channel::SOCKETS,
    }
}

pub(super) fn nature(socket: c_int, identity: u64) -> Nature {
    let stream = |channel| Nature {
        route: Route::through(channel),
        ends: true,
        is_socket: true,
        is_provisional: false,
    };
    let own = Channel::new(Kind::Pipe, identity);
    let local = Address::of(socket).unwrap_or(Address::OtherFamily);
    let is_stream = match option(socket, libc::SO_TYPE) {
        _ if local == Address::OtherFamily => return stream(Channel::SOCKETS),
        Some(libc::SOCK_STREAM | libc::SOCK_SEQPACKET) => true,
        Some(libc::SOCK_DGRAM) => false,
        _ => return stream(Channel::SOCKETS),
    };
    match (Address::of_peer(socket), is_stream) {
        (Some(Address::Unbound), _) if local == Address::Unbound => {
            stream(channel_of_pair(identity))
        }
        (Some(Address::Unbound), true) if is_from_another_process(socket) => stream(own),
        (Some(peer), true) => {
            // Both ends get the same sum.

            let ends = local.exact().wrapping_add(peer.exact());
            stream(Channel::new(Kind::Connection, ends))
        }
        (None, true) if option(socket, libc::SO_ACCEPTCONN) == Some(1) => {
            stream(local.channel(Kind::Address))
        }
        (peer, _) => Nature {
            route: Route {
                both: own,
                incoming: local.channel(Kind::Address),
                outgoing: peer.map_or(Channel::NONE, |peer| peer.channel(Kind::Address)),
            },
            ends: false,
            is_socket: true,
            is_provisional: is_stream || (local == Address::Unbound && peer.is_none()),
        },
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};
    use std::os::fd::AsRawFd;

    use super::*;

    #[test]
    fn the_ends_of_a_connection_agree_even_after_a_reset() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (mut server, _) = listener.accept().unwrap();
        let expected = nature(client.as_raw_fd(), 1);
        assert_eq!(nature(server.as_raw_fd(), 2), expected);
        assert_ne!(nature(listener.as_raw_fd(), 3), expected);

        // Closing with data unread resets the connection.
        std::io::Write::write_all(&mut server, b"x").unwrap();
        client.peek(&mut [0]).unwrap();
        drop(client);
        assert!(server.peek(&mut [0]).is_err());
        assert_eq!(nature(server.as_raw_fd(), 2), expected);
    }
}
