//! Channels ("The Go Memory Model", "Channel communication").
//!
//! A send happens before the receive that takes its value, and a close before a receive that finds
//! the channel closed. With a capacity of C, receive k happens before send k + C completes. So with
//! no capacity, a send and its receive are a meeting.

use std::collections::VecDeque;

use crate::sync_clock::SyncClock;
use crate::thread::ThreadClocks;

/// Something that no program can do with a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Impossible {
    /// Sending or closing after a close.
    Closed,
    /// Completing a send with the buffer full.
    Full,
    /// Completing a receive with nothing sent and no close.
    Empty,
}

/// One channel. `S` tells its senders apart.
#[derive(Clone, Debug)]
pub struct Channel<S> {
    capacity: u64,
    /// How many sends can still complete with no receive before them.
    unused: u64,
    sends: VecDeque<(S, SyncClock)>,
    /// The receives whose room no send has taken yet.
    receives: VecDeque<SyncClock>,
    close: Option<SyncClock>,
}

fn released_by(thread: &mut ThreadClocks) -> SyncClock {
    let mut released = SyncClock::default();
    thread.release(&mut released);
    released
}

impl<S> Channel<S> {
    /// An open, empty channel.
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            unused: capacity,
            sends: VecDeque::new(),
            receives: VecDeque::new(),
            close: None,
        }
    }

    /// Whether a send completes only with its receive.
    pub fn is_unbuffered(&self) -> bool {
        self.capacity == 0
    }

    /// A send, or with no capacity its first half.
    pub fn send(&mut self, thread: &mut ThreadClocks, sender: S) -> Result<(), Impossible> {
        if self.close.is_some() {
            return Err(Impossible::Closed);
        } else if self.unused > 0 {
            self.unused -= 1;
        } else if !self.is_unbuffered() {
            thread.acquire(&self.receives.pop_front().ok_or(Impossible::Full)?);
        }
        self.sends.push_back((sender, released_by(thread)));
        Ok(())
    }

    /// A receive. With no capacity it gives the sender, and what that must acquire to go on.
    pub fn receive(
        &mut self,
        thread: &mut ThreadClocks,
    ) -> Result<Option<(S, SyncClock)>, Impossible> {
        let Some((sender, send)) = self.sends.pop_front() else {
            thread.acquire(self.close.as_ref().ok_or(Impossible::Empty)?);
            return Ok(None);
        };
        thread.acquire(&send);
        let receive = released_by(thread);
        if self.is_unbuffered() {
            return Ok(Some((sender, receive)));
        }
        self.receives.push_back(receive);
        Ok(None)
    }

    /// A close. What was sent before can still be received.
    pub fn close(&mut self, thread: &mut ThreadClocks) -> Result<(), Impossible> {
        if self.close.is_some() {
            return Err(Impossible::Closed);
        }
        self.close = Some(released_by(thread));
        self.receives.clear();
        Ok(())
    }
}
