//! Reads a stretch of a history in order, for what may explain a race: the thread's atomic operations,
//! fences and locks, and its accesses to the byte that raced.

use std::rc::Rc;
use std::sync::atomic::Ordering;

use racewarden_engine::causes::Operation;
use racewarden_engine::time::Timestamp;

use super::index::{Event, Found, Index};
use super::record::Record;
use super::segments::History;

/// How many segments are read of a thread that has raced.
const SEGMENTS: usize = 6;

/// Which part of a history to read.
#[derive(Clone, Copy)]
pub enum Stretch {
    /// From the segment in which an access of this timestamp has just been found, or else its first.
    From(Timestamp),
    /// The end.
    Latest,
    /// The end, as far as it need not be unpacked while the thread runs.
    Last,
}

/// The access of something recalled.
#[derive(Clone)]
pub struct Origin(Rc<Index>, Event);

impl Origin {
    pub fn found(&self) -> Found<'_> {
        Found {
            index: &self.0,
            event: self.1,
        }
    }
}

/// One thing that a thread did.
pub struct Recalled {
    pub timestamp: Timestamp,
    /// `NONE` for any other access to the byte.
    pub operation: Operation,
    pub address: usize,
    /// Locks and fences have none.
    pub origin: Option<Origin>,
}

impl History {
    /// What the thread did in `stretch`, oldest first, that bears on a race at `address`.
    pub fn recall(&self, stretch: Stretch, address: usize) -> Vec<Recalled> {
        let (mut segments, mut recalled) = (self.segments.lock(), Vec::new());
        let len = segments.0.len();
        let start = match stretch {
            Stretch::From(timestamp) => {
                let (spanning, last) = (
                    segments.spanning(timestamp),
                    self.last_found.load(Ordering::Relaxed),
                );
                if spanning.contains(&last) {
                    last
                } else {
                    spanning.start
                }
            }
            Stretch::Latest => len.saturating_sub(SEGMENTS),
            Stretch::Last => len.saturating_sub(2),
        };
        for position in start..len.min(start + SEGMENTS) {
            let mut index = Index::around(address);
            index.extend(segments.records(position, 0));
            merge(&Rc::new(index), &mut recalled);
        }
        recalled
    }
}

/// Adds the accesses, locks and fences of one segment, in their order.
fn merge(index: &Rc<Index>, recalled: &mut Vec<Recalled>) {
    let (mut events, mut held) = (index.events.iter().peekable(), Vec::new());
    for count in 0..=index.locks.len() {
        while let Some(&event) = events.next_if(|event| event.locks as usize == count) {
            recalled.push(Recalled {
                timestamp: event.timestamp,
                operation: event.operation,
                address: event.access.address,
                origin: Some(Origin(Rc::clone(index), event)),
            });
        }
        let Some(&(record, timestamp)) = index.locks.get(count) else {
            return;
        };
        let (operation, address) = match record {
            Record::Lock(lock) => {
                held.push(lock.address);
                (Operation::LOCK, lock.address)
            }
            Record::LockDropped(at) if at < held.len() => (Operation::UNLOCK, held.remove(at)),
            Record::Fence(operation) => (operation, 0),
            _ => continue,
        };
        recalled.push(Recalled {
            timestamp,
            operation,
            address,
            origin: None,
        });
    }
}
