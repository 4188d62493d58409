//! File descriptors: the order that passes through them, and races on the numbers themselves.
//!
//! Each number has a word of memory that stands for it. Making the descriptor gives the word a
//! fresh past and writes it, a use reads it, and closing writes it. Each also has a route: the
//! channels that its data goes into and comes from.
//!
//! The kernel is asked about a descriptor once, when it is made. One that was made unseen is adopted
//! at its first use, and is asked about at every use, since it may be replaced unseen too.

mod channel;
mod kernel;
pub mod sets;
mod slot;
mod sockets;

use std::ffi::c_int;
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering;

use racewarden_detect::thread::{Thread, ThreadNumber};
use racewarden_detect::{access, memory};
use racewarden_recording::{Event, Op};
use racewarden_store::stacks::{Site, StackId};
use racewarden_store::trace;
use racewarden_sys::warning::Warning;

use kernel::{File, Nature};
use slot::{Slot, State};

pub use channel::{Channel, Kind, Route};
pub use sockets::Address;

/// When the kernel is asked whether an open descriptor is still the same.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Check {
    Never,
    IfAdopted,
    Always,
}

fn is_standard(descriptor: c_int) -> bool {
    (0..=libc::STDERR_FILENO).contains(&descriptor)
}

#[inline]
fn find(thread: &mut Thread, descriptor: c_int, check: Check) -> State {
    let state = Slot::of(descriptor).map_or(State::default(), Slot::state);
    let is_in_doubt = match check {
        Check::Never => state.has(State::PROVISIONAL),
        Check::IfAdopted => state.has(State::PROVISIONAL | State::ADOPTED),
        Check::Always => true,
    };
    if state.has(State::OPEN) && !is_in_doubt {
        return state;
    }
    examine(thread, descriptor, check)
}

#[inline(never)]
fn examine(thread: &mut Thread, descriptor: c_int, check: Check) -> State {
    let (file, slot) = (File::at(descriptor), Slot::of(descriptor));
    let Some(file) = file else {
        slot.inspect(|slot| slot.close());
        return slot.map_or(State::default(), Slot::state);
    };
    let Some(slot) = slot else {
        Warning::HighDescriptor.raise();
        return State::open(file.nature());
    };
    let old = slot.state();
    let new = if old.has(State::OPEN) && slot.identity.load(Ordering::Relaxed) == file.identity() {
        if !old.has(State::PROVISIONAL) && check != Check::Always {
            return old;
        }
        State::open(file.nature()).with(State::ADOPTED, old.has(State::ADOPTED))
    } else {
        let is_new = old == State::default();
        if !is_new {
            forget(thread, slot);
        }
        slot.identity.store(file.identity(), Ordering::Relaxed);
        let is_inherited = is_new && is_standard(descriptor);
        State::open(file.nature())
            .with(State::INHERITED, is_inherited)
            .with(State::ADOPTED, !is_inherited)
    };
    slot.set(new);
    new
}

fn forget(thread: &mut Thread, slot: &Slot) {
    let bytes = slot.address()..slot.address() + Slot::BYTES;
    memory::forget(thread, bytes);
    slot.set_making(0, StackId::ROOT);
}

fn used(thread: &mut Thread, site: Site, descriptor: c_int, check: Check) -> State {
    let state = find(thread, descriptor, check);
    if let Some(slot) = Slot::of(descriptor).filter(|_| state != State::default()) {
        touch::<false>(thread, site, descriptor, slot);
    }
    state
}

/// Comes before a call that uses `descriptor`. Once the call has had its effect, another thread
/// may rightly close it.
pub fn uses(thread: &mut Thread, site: Site, descriptor: c_int) -> Route {
    used(thread, site, descriptor, Check::IfAdopted).route()
}

/// The same for the descriptor of a stream. It is not asked about again, since only `fclose` may
/// close it. The standard streams outlive that, and nothing in the process is at the other end of
/// those that it started with.
pub fn uses_through_stream(thread: &mut Thread, site: Site, descriptor: c_int) -> Route {
    if !is_standard(descriptor) {
        return used(thread, site, descriptor, Check::Never).route();
    }
    let state = find(thread, descriptor, Check::Never);
    if state.has(State::INHERITED) {
        Route::default()
    } else {
        state.route()
    }
}

/// The route of a descriptor that the present call has used.
pub fn route(thread: &mut Thread, descriptor: c_int) -> Route {
    find(thread, descriptor, Check::Never).route()
}

/// The route of a descriptor that has been found ready.
pub fn polled_route(thread: &mut Thread, descriptor: c_int) -> Route {
    find(thread, descriptor, Check::IfAdopted).route()
}

/// The socket has been given an address or a peer.
pub fn readdressed(thread: &mut Thread, socket: c_int) {
    find(thread, socket, Check::Always);
}

fn made(thread: &mut Thread, site: Site, descriptor: c_int, identity: u64, state: State) {
    let Some(slot) = Slot::of(descriptor) else {
        return;
    };
    if state.has(State::SOCKET) {
        Channel::of_number(descriptor).receive(thread);
    }
    forget(thread, slot);
    slot.set_making(thread.number(), thread.stack_id(site));
    slot.identity.store(identity, Ordering::Relaxed);
    slot.set(state);
    touch::<true>(thread, site, descriptor, slot);
}

/// The thread has made `descriptor`. A `route` is for one that the kernel cannot tell from others.
pub fn opened(thread: &mut Thread, site: Site, descriptor: c_int, route: Option<Route>) {
    let Some(file) = File::at(descriptor) else {
        return;
    };
    let given = route.filter(|_| Slot::of(descriptor).is_some());
    let nature = given.map(|route| Nature {
        route,
        ..Nature::default()
    });
    let state = State::open(nature.unwrap_or_else(|| file.nature()));
    made(thread, site, descriptor, file.identity(), state);
}

/// Comes before [`opened`] for the two ends of a socket pair.
pub fn paired(ends: [c_int; 2]) {
    if let [Some(one), Some(other)] = ends.map(File::at) {
        sockets::pair([one.identity(), other.identity()]);
    }
}

/// Comes before a call that puts another file under `descriptor`, and tells whether it is open.
///
/// That is only a use. The number is valid throughout, and programs rely on it to redirect a log or
/// to retire a socket under the threads that use it.
pub fn replaces(thread: &mut Thread, site: Site, descriptor: c_int) -> bool {
    let state = find(thread, descriptor, Check::IfAdopted);
    if state.has(State::OPEN) {
        used(thread, site, descriptor, Check::Never);
        end(thread, state);
    }
    state.has(State::OPEN)
}

/// `copy` has become a duplicate of `original`. It `was_open` if [`replaces`] said so.
pub fn copied(thread: &mut Thread, site: Site, original: c_int, copy: c_int, was_open: bool) {
    let state = find(thread, original, Check::Never);
    let Some(source) = Slot::of(original).filter(|_| state.has(State::OPEN)) else {
        return lose(copy..=copy);
    };
    let identity = source.identity.load(Ordering::Relaxed);
    let state = state.with(State::ADOPTED | State::INHERITED, false);
    match Slot::of(copy).filter(|_| was_open) {
        Some(slot) => {
            slot.identity.store(identity, Ordering::Relaxed);
            slot.set(state);
        }
        None => made(thread, site, copy, identity, state),
    }
}

fn end(thread: &mut Thread, state: State) {
    if state.has(State::OPEN) && state.has(State::ENDS) {
        state.route().send(thread);
    }
}

fn give_up(thread: &mut Thread, descriptor: c_int, state: State) {
    end(thread, state);
    if state.has(State::OPEN) && state.has(State::SOCKET) {
        Channel::of_number(descriptor).send(thread);
    }
}

/// Comes before the call, after which another thread may be given the number. [`lose`] follows.
pub fn closes(thread: &mut Thread, site: Site, descriptor: c_int) {
    let state = find(thread, descriptor, Check::IfAdopted);
    if let Some(slot) = Slot::of(descriptor).filter(|_| state != State::default()) {
        touch::<true>(thread, site, descriptor, slot);
    }
    give_up(thread, descriptor, state);
}

/// Comes before the kernel is asked to close `descriptor` in its own time, when other requests are over.
pub(crate) fn closes_later(thread: &mut Thread, descriptor: c_int) {
    let state = find(thread, descriptor, Check::IfAdopted);
    give_up(thread, descriptor, state);
    lose(descriptor..=descriptor);
}

/// Those of `descriptors` that are taken to be open.
pub fn open_among(descriptors: RangeInclusive<c_int>) -> impl Iterator<Item = c_int> {
    let is_open = |slot: &Slot| slot.state().has(State::OPEN);
    (*descriptors.start()..=Slot::highest().min(*descriptors.end()))
        .filter(move |&descriptor| Slot::of(descriptor).is_some_and(is_open))
}

/// What is known of `descriptors` no longer holds. This needs no thread.
pub fn lose(descriptors: RangeInclusive<c_int>) {
    // The child of a `vfork` has descriptors of its own, and its parent's slots.
    if !crate::state::is_vfork_child() {
        open_among(descriptors)
            .filter_map(Slot::of)
            .for_each(Slot::close);
    }
}

/// The descriptor that `address` stands for, and who made it where.
pub fn at(address: usize) -> Option<(c_int, Option<(ThreadNumber, StackId)>)> {
    let descriptor = Slot::number_at(address)?;
    Some((descriptor, Slot::of(descriptor)?.making()))
}

/// Reads or writes the word that stands for `descriptor`.
fn touch<const WRITE: bool>(thread: &mut Thread, site: Site, descriptor: c_int, slot: &Slot) {
    let Some(checked) = access::check::<WRITE>(thread, site, slot.address(), Slot::BYTES) else {
        return;
    };
    // If it was closed and made again, both unseen, then what it seems to race with was done to
    // another. Its next use adopts it.
    let is_another = |file: File| slot.identity.load(Ordering::Relaxed) != file.identity();
    if checked.has_race(thread) && File::at(descriptor).is_some_and(is_another) {
        slot.close();
        checked.excuse(thread);
    }
    if trace::is_on() {
        let mut event = Event::new(Op::Descriptor, slot.address() as u64, descriptor as u64);
        let (maker, stack) = slot
            .making()
            .unwrap_or((event.thread.into(), StackId::ROOT));
        event.thread = maker as u32;
        trace::append(event, stack);
    }
    checked.finish(thread);
}
