//! Ways through the kernel. What is sent into one happens before what is received from it.
//!
//! A channel is named by what both its ends can find out, such as an inode or a pair of ports, so it
//! needs no record and outlasts its descriptors. Two names can fall on one channel. That orders too
//! much, and never too little.

use std::ffi::c_int;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use racewarden_detect::sync;
use racewarden_detect::thread::Thread;
use racewarden_sys::options::{self, IoSync};
use rustc_hash::FxBuildHasher;

/// Names of one kind that are given out in sequence share a channel only if they are this far apart.
pub(super) const PER_KIND: usize = 1 << 13;

/// What a channel's number stands for. The numbers before the first kind are constants, and the
/// numbers of sockets.
#[derive(Clone, Copy)]
pub enum Kind {
    /// The inode of a pipe or a socket.
    Pipe = 1,
    /// The contents of a file or of a message queue.
    File,
    /// An eventfd, an epoll set or the like. They have no inodes of their own, and are counted.
    Event,
    /// The two addresses of a connection.
    Connection,
    /// An address that connections or datagrams go to.
    Address,
    /// That something listens at an address.
    Listening,
    /// That a file has a name, or no longer has it.
    Name,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Channel(pub(super) u16);

/// The clocks that were released to a channel are kept at the address of its word.
static WORDS: [AtomicU64; 1 << u16::BITS] = [const { AtomicU64::new(0) }; 1 << u16::BITS];

impl Channel {
    pub const NONE: Self = Self(0);
    const EVERYTHING: Self = Self(1);
    /// Sockets of which no more is known.
    pub(super) const SOCKETS: Self = Self(2);
    /// Every eventfd or the like that was seen being made.
    pub(super) const KNOWN_EVENTS: Self = Self(3);
    /// Every other. It may be a copy of any of those.
    pub(super) const UNKNOWN_EVENTS: Self = Self(4);
    pub(super) const TERMINAL_INPUT: Self = Self(5);
    pub(super) const TERMINAL_OUTPUT: Self = Self(6);
    /// Marks a signalfd. Each signal has a channel of its own, which only its record tells.
    const SIGNALS: Self = Self(7);
    const FIRST_NUMBER: Self = Self(8);

    pub fn new(kind: Kind, number: u64) -> Self {
        Self((kind as usize * PER_KIND + number as usize % PER_KIND) as u16)
    }

    /// From closing a socket to making the next with its number. Servers keep a table by number,
    /// and rely on the kernel for that order.
    pub(super) fn of_number(socket: c_int) -> Self {
        let first = usize::from(Self::FIRST_NUMBER.0);
        Self((first + socket as usize % (PER_KIND - first)) as u16)
    }

    pub(super) fn fresh() -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        Self::new(Kind::Event, COUNT.fetch_add(1, Ordering::Relaxed) as u64)
    }

    pub fn of_name(path: &[u8]) -> Self {
        Self::new(Kind::Name, hash(last_component(path)))
    }

    fn address(self) -> Option<usize> {
        let channel = match options::get().io_sync {
            IoSync::Off => Self::NONE,
            IoSync::ByDescriptor => self,
            IoSync::Global => Self::EVERYTHING,
        };
        (channel != Self::NONE).then(|| WORDS[usize::from(channel.0)].as_ptr() as usize)
    }

    /// Comes before a call whose effect another thread may see at once.
    pub fn send(self, thread: &mut Thread) {
        if let Some(address) = self.address() {
            sync::release(thread, address);
        }
    }

    pub fn receive(self, thread: &mut Thread) {
        if let Some(address) = self.address() {
            sync::acquire(thread, address);
        }
    }
}

pub(super) fn hash(name: &[u8]) -> u64 {
    FxBuildHasher.hash_one(name)
}

/// What the paths of one file have in common, whichever folder they start from.
pub(super) fn last_component(path: &[u8]) -> &[u8] {
    let mut components = path.rsplit(|&byte| byte == b'/');
    components.find(|it| !it.is_empty()).unwrap_or_default()
}

/// The channels of a descriptor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Route {
    /// Is sent into and received from.
    pub(super) both: Channel,
    pub(super) incoming: Channel,
    pub(super) outgoing: Channel,
}

impl Route {
    pub(super) fn through(both: Channel) -> Self {
        Self {
            both,
            ..Self::default()
        }
    }

    /// For a new eventfd, epoll set or the like.
    pub fn of_new_event() -> Self {
        Self {
            both: Channel::fresh(),
            incoming: Channel::UNKNOWN_EVENTS,
            outgoing: Channel::KNOWN_EVENTS,
        }
    }

    pub fn of_signals() -> Self {
        Self::through(Channel::SIGNALS)
    }

    pub fn may_give_signals(self) -> bool {
        [Channel::SIGNALS, Channel::UNKNOWN_EVENTS].contains(&self.both)
    }

    pub fn send(self, thread: &mut Thread) {
        self.both.send(thread);
        self.outgoing.send(thread);
    }

    pub fn receive(self, thread: &mut Thread) {
        self.both.receive(thread);
        self.incoming.receive(thread);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_the_same_from_any_folder() {
        let name = Channel::of_name(b"done");
        assert_eq!(Channel::of_name(b"/tmp/job/done"), name);
        assert_eq!(Channel::of_name(b"./done//"), name);
        assert_ne!(Channel::of_name(b"done/not"), name);
    }
}
