//! The choices of a schedule that a finding should mention.

use std::collections::VecDeque;

use racewarden_detect::thread::{Thread, ThreadNumber};
use racewarden_input::schedule::Token;
use racewarden_store::stacks::{Site, StackId};

use super::clock::{MICROSECOND, Nanos};

/// How many are kept, each from a different place in the program.
const KEPT: usize = 24;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Event {
    pub thread: ThreadNumber,
    pub stack: StackId,
}

impl Event {
    pub(crate) fn now(thread: &mut Thread, site: Site) -> Self {
        Self {
            thread: thread.number(),
            stack: thread.stack_id(site),
        }
    }
}

/// A value of an atomic object, and the store that gave it unless it is the initial one.
#[derive(Clone, Copy)]
pub struct Value {
    pub bits: u128,
    pub store: Option<Event>,
}

/// See [`racewarden_report::raw::Oddity`].
#[derive(Clone, Copy)]
pub enum WeakEvent {
    Load {
        load: Event,
        address: usize,
        read: Value,
        latest: Value,
    },
    Wake(Event),
    Failure(Event),
}

impl WeakEvent {
    fn event(&self) -> Event {
        match *self {
            Self::Load { load: event, .. } | Self::Wake(event) | Self::Failure(event) => event,
        }
    }
}

#[derive(Clone, Default)]
pub struct Trail {
    /// Latest first.
    pub oddities: VecDeque<WeakEvent>,
    pub dropped: u64,
    /// Oldest first.
    pub(crate) panics: Vec<Event>,
    /// For how long threads that could run have been held up.
    pub(crate) held_up: Nanos,
}

impl Trail {
    pub(crate) fn add(&mut self, weak: WeakEvent) {
        let before = self.oddities.len();
        self.oddities.retain(|it| it.event() != weak.event());
        self.oddities.truncate(KEPT - 1);
        self.dropped += (before - self.oddities.len()) as u64;
        self.oddities.push_front(weak);
    }

    pub fn held_up_micros(&self) -> u64 {
        self.held_up / MICROSECOND
    }
}

/// The token that replays the schedule up to now, and its trail. The caller is in the runtime.
pub fn so_far() -> Option<(Token, Trail)> {
    super::is_on().then(|| {
        let scheduler = super::lock();
        let digest = scheduler.schedule.digest().max(1);
        let token = Token {
            digest,
            ..scheduler.token
        };
        (token, scheduler.trail.clone())
    })
}
