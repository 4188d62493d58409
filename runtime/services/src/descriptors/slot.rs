//! What is remembered of each descriptor.

use std::ffi::c_int;
use std::sync::atomic::{AtomicI32, AtomicU32, AtomicU64, Ordering};

use racewarden_detect::thread::ThreadNumber;
use racewarden_store::stacks::StackId;

use super::channel::{Channel, Route};
use super::kernel::Nature;

/// Linux gives a process no more descriptors unless `fs.nr_open` is raised.
const COUNT: usize = 1 << 20;

static SLOTS: [Slot; COUNT] = [const { Slot::new() }; COUNT];
/// No slot after this one has been used.
static HIGHEST: AtomicI32 = AtomicI32::new(0);

/// A descriptor's route and flags, in one word. 0 is a number that has not been met.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct State(u64);

impl State {
    pub(super) const OPEN: u64 = 1 << 48;
    /// It was open once, so its slot has a past. The route is the last that it had.
    pub(super) const CLOSED: u64 = 1 << 49;
    /// Its making was not seen, so its closing may not be either.
    pub(super) const ADOPTED: u64 = 1 << 50;
    /// It is the standard input, output or error that the process started with.
    pub(super) const INHERITED: u64 = 1 << 51;
    pub(super) const ENDS: u64 = 1 << 52;
    pub(super) const PROVISIONAL: u64 = 1 << 53;
    pub(super) const SOCKET: u64 = 1 << 54;

    pub(super) fn open(nature: Nature) -> Self {
        let Route {
            both,
            incoming,
            outgoing,
        } = nature.route;
        let channels = [outgoing, incoming, both].map(|channel| u64::from(channel.0));
        Self(Self::OPEN | channels.into_iter().fold(0, |bits, it| bits << 16 | it))
            .with(Self::ENDS, nature.ends)
            .with(Self::SOCKET, nature.is_socket)
            .with(Self::PROVISIONAL, nature.is_provisional)
    }

    pub(super) fn route(self) -> Route {
        let [both, incoming, outgoing] = [0, 16, 32].map(|shift| Channel((self.0 >> shift) as u16));
        Route {
            both,
            incoming,
            outgoing,
        }
    }

    /// Whether it has any of `flags`.
    pub(super) fn has(self, flags: u64) -> bool {
        self.0 & flags != 0
    }

    pub(super) fn with(self, flags: u64, is_set: bool) -> Self {
        Self(self.0 & !flags | if is_set { flags } else { 0 })
    }
}

/// Its address stands for the descriptor in the shadow.
#[repr(C, align(32))]
pub(super) struct Slot {
    state: AtomicU64,
    /// That of the file when it was last looked at.
    pub identity: AtomicU64,
    maker: AtomicU64,
    /// The root if the making was not seen.
    made_at: AtomicU32,
}

impl Slot {
    /// How many of its bytes count as accessed.
    pub(super) const BYTES: usize = 8;

    const fn new() -> Self {
        Self {
            state: AtomicU64::new(0),
            identity: AtomicU64::new(0),
            maker: AtomicU64::new(0),
            made_at: AtomicU32::new(0),
        }
    }

    pub(super) fn of(descriptor: c_int) -> Option<&'static Self> {
        SLOTS.get(usize::try_from(descriptor).ok()?)
    }

    /// The descriptor whose slot holds `address`.
    pub(super) fn number_at(address: usize) -> Option<c_int> {
        let index = address.checked_sub(SLOTS.as_ptr() as usize)? / size_of::<Self>();
        (index < COUNT).then_some(index as c_int)
    }

    pub(super) fn highest() -> c_int {
        HIGHEST.load(Ordering::Relaxed)
    }

    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self) as usize
    }

    pub(super) fn state(&self) -> State {
        State(self.state.load(Ordering::Acquire))
    }

    pub(super) fn set(&self, state: State) {
        HIGHEST.fetch_max(
            Self::number_at(self.address()).unwrap_or(0),
            Ordering::Relaxed,
        );
        self.state.store(state.0, Ordering::Release);
    }

    pub(super) fn close(&self) {
        let state = self.state();
        if state.has(State::OPEN) {
            self.set(state.with(State::OPEN, false).with(State::CLOSED, true));
        }
    }

    pub(super) fn making(&self) -> Option<(ThreadNumber, StackId)> {
        let stack = StackId(self.made_at.load(Ordering::Relaxed));
        (stack != StackId::ROOT).then(|| (self.maker.load(Ordering::Relaxed), stack))
    }

    pub(super) fn set_making(&self, maker: ThreadNumber, stack: StackId) {
        self.maker.store(maker, Ordering::Relaxed);
        self.made_at.store(stack.0, Ordering::Relaxed);
    }
}
