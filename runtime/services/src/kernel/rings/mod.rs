//! io_uring. Submitting a request happens before seeing its completion. A request that writes sends into
//! its descriptor's channel when it is submitted, and one that reads receives when its completion is seen.
//!
//! Neither needs a system call, so the runtime reads the two queues itself: when the program moves the
//! tail of the requests or loads that of the completions, and around the calls that do so for it.

mod layout;
mod ring;

use std::ffi::c_int;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use racewarden_detect::thread::Thread;
use racewarden_sys::cache::scatter;
use racewarden_sys::lock::Mutex;
use racewarden_sys::rank;
use racewarden_sys::warning::Warning;

use super::keys::ATOMICS_ARE_WATCHED;
use crate::descriptors;
use layout::{FIRST_UNKNOWN_SETUP, SETUP_NO_MMAP};
use ring::Ring;

pub use layout::{Layout, Parameters, Queue};

pub(crate) static RINGS: Mutex<Rings, { rank::IO_RINGS }> = Mutex::new(Rings(Vec::new()));

const FILTER_BITS: u32 = 12;

/// How many tails fall on each entry. Most atomic operations need look no further.
static FILTER: [AtomicU32; 1 << FILTER_BITS] = [const { AtomicU32::new(0) }; 1 << FILTER_BITS];

pub(crate) struct Rings(Vec<Ring>);

/// How a call names a ring.
#[derive(Clone, Copy)]
pub enum Name {
    Descriptor(c_int),
    /// The address of either tail.
    Tail(usize),
}

fn filter_of(address: usize) -> &'static AtomicU32 {
    &FILTER[(scatter(address as u64) >> (u64::BITS - FILTER_BITS)) as usize]
}

fn tails(layout: &Layout) -> [usize; 2] {
    [layout.requests.tail, layout.completions.tail]
}

/// Adds the tails of `layout` to the filter, or with -1 takes them out.
fn count_tails(layout: &Layout, change: i32) {
    for tail in tails(layout) {
        filter_of(tail).fetch_add(change as u32, Ordering::Relaxed);
    }
}

impl Rings {
    fn position(&self, name: Name) -> Option<usize> {
        self.0.iter().position(|ring| match name {
            Name::Descriptor(descriptor) => ring.descriptor == Some(descriptor),
            Name::Tail(tail) => tails(&ring.layout).contains(&tail),
        })
    }

    fn find(&mut self, name: Name) -> Option<&mut Ring> {
        self.position(name).map(|index| &mut self.0[index])
    }

    fn add(&mut self, descriptor: c_int, layout: Layout, parameters: Option<Parameters>) {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        if let Some(closed) = self.find(Name::Descriptor(descriptor)) {
            closed.descriptor = None;
        }
        if layout.flags >= FIRST_UNKNOWN_SETUP {
            return Warning::UnknownRing.raise();
        }
        let mut ring = Ring::default();
        ring.id = LAST_ID.fetch_add(1, Ordering::Relaxed);
        (ring.descriptor, ring.layout, ring.parameters) = (Some(descriptor), layout, parameters);
        count_tails(&layout, 1);
        self.0.push(ring);
        ATOMICS_ARE_WATCHED.set(true);
    }

    /// With no `tail`, the one that is in the ring's memory counts.
    fn submit(&mut self, thread: &mut Thread, name: Name, tail: Option<u32>) {
        let Some(index) = self.position(name) else {
            return;
        };
        let (before, rest) = self.0.split_at_mut(index);
        let (ring, after) = rest.split_first_mut().expect("the index is a ring's");
        let own = (ring.descriptor, ring.id);
        let ring_at = |descriptor| {
            let others = before
                .iter()
                .chain(&*after)
                .map(|it| (it.descriptor, it.id));
            let mut all = others.chain([own]);
            all.find(|it| it.0 == Some(descriptor)).map(|it| it.1)
        };
        let queue = ring.layout.requests;
        // SAFETY: a ring is dropped before its memory is unmapped.
        let stored = || queue.is_mapped().then(|| unsafe { queue.ends() }[1]);
        if let Some(tail) = tail.or_else(stored) {
            ring.submit(thread, tail, ring_at);
        }
    }
}

/// The program has made a ring, and will map its parts itself.
pub fn set_up(descriptor: c_int, parameters: &Parameters) {
    let mut layout = Layout {
        flags: parameters.flags,
        ..Layout::default()
    };
    (layout.requests.len, layout.completions.len) = (parameters.requests, parameters.completions);
    if parameters.flags & SETUP_NO_MMAP != 0 {
        let start = parameters.completion.user_address as usize;
        layout.place_requests(parameters, start);
        layout.place_completions(parameters, start);
        layout.requests.entries = parameters.submission.user_address as usize;
    }
    RINGS.lock().add(descriptor, layout, Some(*parameters));
}

/// A library has made a ring, and has mapped it.
pub fn adopt(descriptor: c_int, layout: Layout) {
    RINGS.lock().add(descriptor, layout, None);
}

/// The program has mapped `descriptor` at `start`, from `offset` on. Tells whether it is a ring's.
pub fn mapped(descriptor: c_int, offset: i64, start: usize) -> bool {
    const REQUEST_RING: i64 = 0;
    const COMPLETION_RING: i64 = 0x800_0000;
    const REQUEST_ENTRIES: i64 = 0x1000_0000;
    if !ATOMICS_ARE_WATCHED.is_on() {
        return false;
    }
    let mut rings = RINGS.lock();
    let Some(ring) = rings.find(Name::Descriptor(descriptor)) else {
        return false;
    };
    let (mut layout, Some(parameters)) = (ring.layout, &ring.parameters) else {
        return false;
    };
    match offset {
        REQUEST_RING if layout.requests.tail == 0 => {
            layout.place_requests(parameters, start);
            if layout.completions.tail == 0 && parameters.has_single_mapping() {
                layout.place_completions(parameters, start);
            }
        }
        COMPLETION_RING => layout.place_completions(parameters, start),
        REQUEST_ENTRIES => layout.requests.entries = start,
        _ => return false,
    }
    count_tails(&layout, 1);
    count_tails(&std::mem::replace(&mut ring.layout, layout), -1);
    true
}

/// Comes before `bytes` are unmapped or replaced. A ring ends with any of its parts.
pub fn unmaps(bytes: Range<usize>) {
    if ATOMICS_ARE_WATCHED.is_on() {
        let has_part = |ring: &mut Ring| {
            let Layout {
                requests,
                completions,
                ..
            } = ring.layout;
            let parts = [requests.tail, requests.entries, completions.tail];
            parts.iter().any(|part| bytes.contains(part))
        };
        let mut rings = RINGS.lock();
        (rings.0.extract_if(.., has_part)).for_each(|ring| count_tails(&ring.layout, -1));
    }
}

/// Comes before a call that submits the requests up to `tail`, or else up to the ring's own.
pub fn submits(thread: &mut Thread, name: Name, tail: Option<u32>) {
    RINGS.lock().submit(thread, name, tail);
}

/// Follows a call after which the thread may use the ring's completions.
pub fn observes(thread: &mut Thread, name: Name) {
    if let Some(ring) = RINGS.lock().find(name) {
        ring.observe(thread);
    }
}

/// The program has registered `files` with a ring, from the index `first` on.
pub fn registered(thread: &mut Thread, name: Name, first: u32, files: &[c_int]) {
    /// Leaves an index as it is.
    const SKIP: c_int = -2;
    if let Some(ring) = RINGS.lock().find(name) {
        for (index, &file) in (first..).zip(files).filter(|(_, file)| **file != SKIP) {
            match file {
                0.. => ring
                    .files
                    .insert(index, descriptors::polled_route(thread, file)),
                _ => ring.files.remove(&index),
            };
        }
    }
}

pub(super) fn before_store(thread: &mut Thread, address: usize, value: u32) {
    if filter_of(address).load(Ordering::Relaxed) != 0 {
        submits(thread, Name::Tail(address), Some(value));
    }
}

pub(super) fn after_load(thread: &mut Thread, address: usize) {
    if filter_of(address).load(Ordering::Relaxed) != 0
        && let Some(ring) = RINGS.lock().find(Name::Tail(address))
        && ring.layout.completions.tail == address
    {
        ring.observe(thread);
    }
}
