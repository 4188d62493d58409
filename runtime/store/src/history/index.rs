//! The reading end of a history. A segment is decoded once, so a race that repeats a million times
//! costs a lookup each time, and not a scan.

use std::collections::VecDeque;

use racewarden_engine::AccessKind;
use racewarden_engine::causes::Operation;
use racewarden_engine::time::Timestamp;
use racewarden_sys::cache::scatter;
use rustc_hash::FxHashMap;

use super::record::{Access, LoggedLock, Record, base_at};
use crate::stacks::Site;

/// An access is filed under each granule that it touches, in the smallest size of granule of which
/// it is at most eight long. This gives the log of that size.
fn granule_bits(size: usize) -> u32 {
    (size.max(2) - 1).ilog2().max(3) / 3 * 3
}

/// Adds a frame to the hash of the frames outside it.
pub fn fold_hash(hash: u64, pc: u64) -> u64 {
    scatter(hash.rotate_left(23) ^ pc)
}

/// Every state that a call stack has been in. A state is the index of its top, plus one.
#[derive(Default)]
struct Calls {
    /// A return address, and the state below it.
    nodes: Vec<(usize, u32)>,
    path: Vec<u32>,
}

impl Calls {
    fn state(&self) -> u32 {
        self.path.last().copied().unwrap_or(0)
    }

    fn push(&mut self, pc: usize) {
        self.nodes.push((pc, self.state()));
        self.path.push(self.nodes.len() as u32);
    }

    fn pop(&mut self, count: usize) {
        self.path.truncate(self.path.len().saturating_sub(count));
    }

    /// The return addresses of `state`, innermost first.
    fn items(&self, state: u32) -> impl Iterator<Item = usize> {
        let node = |state: u32| self.nodes.get((state as usize).checked_sub(1)?);
        std::iter::successors(node(state), move |top| node(top.1)).map(|node| node.0)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Event {
    pub access: Access,
    pub operation: Operation,
    pub timestamp: Timestamp,
    site: Site,
    calls: u32,
    pub locks: u32,
}

#[derive(Default)]
pub(super) struct Index {
    /// How many words have been decoded.
    pub decoded: usize,
    /// No more will come.
    pub is_whole: bool,
    timestamp: Timestamp,
    base: usize,
    site: Option<Site>,
    size: usize,
    calls: Calls,
    /// The records of locks and fences. An event has the count of those before it.
    pub locks: Vec<(Record, Timestamp)>,
    pub events: Vec<Event>,
    /// If set, nothing is filed, and the only events are atomic operations and accesses to this byte.
    only: Option<usize>,
    /// The last entry of `filings` for a granule, of some size, in a timestamp.
    filed: FxHashMap<(usize, u32, Timestamp), u32>,
    /// A bit for each size of granule that is in use.
    granules: u64,
    /// An event, and the entry before it under the same key.
    filings: Vec<(u32, Option<u32>)>,
}

/// An access in a history.
pub struct Found<'a> {
    pub(super) index: &'a Index,
    pub(super) event: Event,
}

impl Found<'_> {
    pub fn access(&self) -> Access {
        self.event.access
    }

    /// Innermost first.
    pub fn stack(&self) -> impl Iterator<Item = u64> {
        let callers = self.index.calls.items(self.event.calls);
        self.event.site.frames().chain(callers.map(|pc| pc as u64))
    }

    /// In the order taken.
    pub fn locks(&self) -> Vec<LoggedLock> {
        let mut locks = VecDeque::new();
        for &(record, _) in &self.index.locks[..self.event.locks as usize] {
            match record {
                Record::Lock(lock) => locks.push_back(lock),
                Record::LockDropped(index) => _ = locks.remove(index),
                _ => {}
            }
        }
        locks.into()
    }
}

impl Index {
    /// One that keeps only what may explain a race on the byte at `address`.
    pub(super) fn around(address: usize) -> Self {
        Self {
            only: Some(address),
            ..Self::default()
        }
    }

    /// Decodes the next words of the segment.
    pub(super) fn extend(&mut self, words: Vec<u64>) {
        self.decoded += words.len();
        (words.into_iter().filter_map(Record::decode)).for_each(|record| self.apply(record));
    }

    fn apply(&mut self, record: Record) {
        self.timestamp = record.timestamp_after(self.timestamp);
        match record {
            Record::Short {
                address,
                size,
                write,
                offset,
            } => {
                let kind = if write {
                    AccessKind::Write
                } else {
                    AccessKind::Read
                };
                self.add(
                    Site::hook(self.base.wrapping_add(offset)),
                    Operation::NONE,
                    Access {
                        address,
                        size,
                        kind,
                    },
                );
            }
            Record::Long {
                address,
                size,
                kind,
                operation,
            } => {
                let size = if size == 0 { self.size } else { size };
                if let Some(site) = self.site {
                    self.add(
                        site,
                        operation,
                        Access {
                            address,
                            size,
                            kind,
                        },
                    );
                }
            }
            Record::Base { pc, returns } => {
                self.calls.pop(returns);
                self.base = base_at(pc);
            }
            Record::Call { pc, returns } => {
                self.calls.pop(returns);
                self.calls.push(pc);
            }
            Record::Site(site) => (self.site, self.base) = (Some(site), base_at(site.pc)),
            Record::Size(size) => self.size = size,
            Record::Timestamp(_) | Record::Tick => {}
            Record::CallsKept(count) => self.calls.path.truncate(count),
            Record::Lock(_) | Record::LockDropped(_) | Record::Fence(_) => {
                self.locks.push((record, self.timestamp))
            }
        }
    }

    fn add(&mut self, site: Site, operation: Operation, access: Access) {
        let is_elsewhere = |address: usize| address.wrapping_sub(access.address) >= access.size;
        if operation == Operation::NONE && self.only.is_some_and(is_elsewhere) {
            return;
        }
        let id = self.events.len() as u32;
        let (calls, locks) = (self.calls.state(), self.locks.len() as u32);
        self.events.push(Event {
            access,
            operation,
            timestamp: self.timestamp,
            site,
            calls,
            locks,
        });
        if self.only.is_some() {
            return;
        }
        let bits = granule_bits(access.size);
        self.granules |= 1 << bits;
        for granule in access.address >> bits..(access.address + access.size).div_ceil(1 << bits) {
            let previous = self
                .filed
                .insert((granule, bits, self.timestamp), self.filings.len() as u32);
            self.filings.push((id, previous));
        }
    }

    pub(super) fn find(
        &self,
        timestamp: Timestamp,
        address: usize,
        kind: AccessKind,
    ) -> Option<Found<'_>> {
        let event = |id: u32| self.events[id as usize];
        let fits = |&id: &u32| {
            let access = event(id).access;
            access.kind == kind && address.wrapping_sub(access.address) < access.size
        };
        let filing = |entry: Option<u32>| entry.map(|entry| self.filings[entry as usize]);
        let sizes = (0..u64::BITS)
            .step_by(3)
            .filter(|bits| self.granules >> bits & 1 != 0);
        let latest = sizes.filter_map(|bits| {
            let last = filing(self.filed.get(&(address >> bits, bits, timestamp)).copied());
            std::iter::successors(last, |later| filing(later.1))
                .map(|filing| filing.0)
                .find(fits)
        });
        latest.max().map(|id| Found {
            index: self,
            event: event(id),
        })
    }
}
