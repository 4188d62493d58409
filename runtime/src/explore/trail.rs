//! The choices of a schedule that a finding should mention.

use std::collections::VecDeque;

use racewarden_report::raw::ThreadNumber;
use racewarden_report::replay::Token;

use super::clock::{MICROSECOND, Nanos};
use super::scheduler;
use crate::stacks::{Site, StackId};
use crate::thread::Thread;

/// How many are kept, each from a different place in the program.
const KEPT: usize = 24;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Event {
    pub thread: ThreadNumber,
    pub stack: StackId,
}

impl Event {
    pub(super) fn now(thread: &mut Thread, site: Site) -> Self {
        Self {
            thread: thread.identity.number,
            stack: thread.stack_id(site),
        }
    }
}

/// A value of an atomic object, and the store that gave it unless it is the initial one.
#[derive(Clone, Copy)]
pub(crate) struct Value {
    pub bits: u128,
    pub store: Option<Event>,
}

/// See [`racewarden_report::raw::Oddity`].
#[derive(Clone, Copy)]
pub(crate) enum Odd {
    Load {
        load: Event,
        address: usize,
        read: Value,
        latest: Value,
    },
    Wake(Event),
    Failure(Event),
}

impl Odd {
    fn event(&self) -> Event {
        match *self {
            Self::Load { load: event, .. } | Self::Wake(event) | Self::Failure(event) => event,
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Trail {
    /// Latest first.
    pub oddities: VecDeque<Odd>,
    pub dropped: u64,
    /// Oldest first.
    pub(super) panics: Vec<Event>,
    /// For how long threads that could run have been held up.
    pub(super) held_up: Nanos,
}

impl Trail {
    pub(super) fn add(&mut self, odd: Odd) {
        let before = self.oddities.len();
        self.oddities.retain(|it| it.event() != odd.event());
        self.oddities.truncate(KEPT - 1);
        self.dropped += (before - self.oddities.len()) as u64;
        self.oddities.push_front(odd);
    }

    pub(crate) fn held_up_micros(&self) -> u64 {
        self.held_up / MICROSECOND
    }
}

/// The token that replays the schedule up to now, and its trail. Called by a busy thread.
pub(crate) fn so_far() -> Option<(Token, Trail)> {
    super::is_on().then(|| {
        let scheduler = scheduler::lock();
        let digest = scheduler.schedule.digest().max(1);
        let token = Token {
            digest,
            ..scheduler.token
        };
        (token, scheduler.trail.clone())
    })
}
