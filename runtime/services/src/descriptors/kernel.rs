//! Asks the kernel what a descriptor is. The answer does not depend on how it was made.

use std::ffi::c_int;
use std::os::fd::BorrowedFd;

use rustix::fs::{FileType, Stat};

use super::channel::{Channel, Kind, Route};
use super::sockets;

/// What a descriptor leads to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Nature {
    pub route: Route,
    /// The other end can tell when it is closed.
    pub ends: bool,
    pub is_socket: bool,
    /// It is a socket that has no address yet, so its route will change.
    pub is_provisional: bool,
}

/// An open file.
pub(super) struct File {
    descriptor: c_int,
    status: Stat,
}

impl File {
    pub(super) fn at(descriptor: c_int) -> Option<Self> {
        // SAFETY: the number is not -1, and `fstat` only fails if it is not open.
        let file = (descriptor >= 0).then(|| unsafe { BorrowedFd::borrow_raw(descriptor) })?;
        let status = rustix::fs::fstat(file).ok()?;
        Some(Self { descriptor, status })
    }

    /// Tells it from other files, except that every eventfd and the like has the same.
    pub(super) fn identity(&self) -> u64 {
        racewarden_sys::cache::scatter(self.status.st_dev).wrapping_add(self.status.st_ino)
    }

    pub(super) fn nature(&self) -> Nature {
        let kind = FileType::from_raw_mode(self.status.st_mode);
        let route = match kind {
            FileType::Socket => return sockets::nature(self.descriptor, self.identity()),
            FileType::Fifo => Route::through(Channel::new(Kind::Pipe, self.identity())),
            FileType::RegularFile | FileType::BlockDevice => {
                Route::through(Channel::new(Kind::File, self.identity()))
            }
            FileType::CharacterDevice => self.device_route(),
            FileType::Directory | FileType::Symlink => Route::default(),
            FileType::Unknown => Route {
                incoming: Channel::KNOWN_EVENTS,
                ..Route::through(Channel::UNKNOWN_EVENTS)
            },
        };
        Nature {
            route,
            ends: kind == FileType::Fifo,
            ..Nature::default()
        }
    }

    /// Only from a pseudo-terminal does a program read what it wrote, and only at the other end.
    /// The numbers are those of the kernel's `devices.txt`.
    fn device_route(&self) -> Route {
        let (input, output) = (Channel::TERMINAL_INPUT, Channel::TERMINAL_OUTPUT);
        let device = self.status.st_rdev;
        let (incoming, outgoing) = match (rustix::fs::major(device), rustix::fs::minor(device)) {
            (5, 2) => (output, input),
            (136..=143, _) => (input, output),
            _ => (Channel::NONE, Channel::NONE),
        };
        Route {
            both: Channel::NONE,
            incoming,
            outgoing,
        }
    }
}
