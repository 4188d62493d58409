//! One ring's requests, from their submission until their completions have been consumed.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::c_int;

use racewarden_detect::sync;
use racewarden_detect::thread::{Thread, ThreadNumber};
use racewarden_sys::warning::Warning;
use smallvec::SmallVec;

use super::layout::{Completion, Layout, Parameters, Request};
use crate::descriptors::{self, Address, Kind, Route};
use crate::kernel::keys::key_of;

const FIXED_FILE: u8 = 1;
const LINKS_NEXT: u8 = 1 << 2 | 1 << 3;
const SKIPS_SUCCESS: u8 = 1 << 6;
const SPLICES_FIXED_FILE: u32 = 1 << 31;
const MORE_TO_COME: u32 = 1 << 1;

/// What an opcode does with its descriptor.
enum Action {
    Receives,
    Sends,
    Connects,
    Closes,
    Splices,
    /// Puts a completion in another ring.
    Messages,
}

impl Action {
    fn of(opcode: u8) -> Option<Self> {
        Some(match opcode {
            // READV, READ_FIXED, POLL_ADD, RECVMSG, ACCEPT, READ, RECV, READ_MULTISHOT, RECV_ZC, READV_FIXED
            1 | 4 | 6 | 10 | 13 | 22 | 27 | 49 | 58 | 60 => Self::Receives,
            // WRITEV, WRITE_FIXED, SENDMSG, WRITE, SEND, SHUTDOWN, SEND_ZC, SENDMSG_ZC, WRITEV_FIXED
            2 | 5 | 9 | 23 | 26 | 34 | 47 | 48 | 61 => Self::Sends,
            16 => Self::Connects,
            19 => Self::Closes,
            // SPLICE, TEE
            30 | 33 => Self::Splices,
            40 => Self::Messages,
            _ => return None,
        })
    }
}

/// What a completion receives from.
type Sources = SmallVec<[Route; 2]>;

#[derive(Default)]
pub(super) struct Ring {
    /// No other ring ever has it.
    pub id: u64,
    pub descriptor: Option<c_int>,
    /// Those of its set-up, if the program maps its parts itself.
    pub parameters: Option<Parameters>,
    pub layout: Layout,
    /// The routes of the registered files, by their indices.
    pub files: BTreeMap<u32, Route>,
    /// The position after the last request that has been seen.
    submitted: u32,
    /// The sources of the requests that the next one is linked to.
    chain: Sources,
    /// By their user data: how many requests are not complete, and what they receive from.
    pending: BTreeMap<u64, (u32, Sources)>,
    /// The position after the last completion that has been seen.
    seen: u32,
    /// The position, the user data and the sources of each completion that may not have been consumed.
    completed: VecDeque<(u32, u64, Sources)>,
    /// The last thread to look. It has received from all of those.
    observer: Option<ThreadNumber>,
}

fn add(sources: &mut Sources, route: Route) {
    if !sources.contains(&route) {
        sources.push(route);
    }
}

fn precedes(position: u32, other: u32) -> bool {
    (other.wrapping_sub(position) as i32) > 0
}

impl Ring {
    fn route(&self, thread: &mut Thread, file: c_int, is_registered: bool) -> Route {
        if !is_registered {
            return descriptors::polled_route(thread, file);
        }
        self.files.get(&(file as u32)).copied().unwrap_or_else(|| {
            Warning::UnknownRing.raise();
            Route::default()
        })
    }

    /// The thread is about to give the kernel the requests up to `tail`. `ring_at` gives the id of the
    /// ring that has a descriptor.
    pub(super) fn submit(
        &mut self,
        thread: &mut Thread,
        tail: u32,
        ring_at: impl Fn(c_int) -> Option<u64>,
    ) {
        if !self.layout.requests.is_mapped() || !precedes(self.submitted, tail) {
            return;
        }
        for position in self.layout.requests.positions(self.submitted, tail) {
            // SAFETY: a ring is dropped before its memory is unmapped.
            let request = unsafe { self.layout.request(position) };
            let mut sources = std::mem::take(&mut self.chain);
            self.start(thread, &request, &ring_at)
                .inspect(|&it| add(&mut sources, it));
            sync::release(thread, key_of((self.id, request.user_data)));
            if request.flags & LINKS_NEXT != 0 {
                self.chain.clone_from(&sources);
            }
            if request.flags & SKIPS_SUCCESS == 0 {
                let (count, all) = self.pending.entry(request.user_data).or_default();
                *count += 1;
                sources.into_iter().for_each(|route| add(all, route));
            }
        }
        self.chain.clear();
        self.submitted = tail;
    }

    /// Sends what the request sends, and gives what it receives from.
    fn start(
        &self,
        thread: &mut Thread,
        request: &Request,
        ring_at: impl Fn(c_int) -> Option<u64>,
    ) -> Option<Route> {
        let (file, is_registered) = (request.descriptor, request.flags & FIXED_FILE != 0);
        match Action::of(request.opcode)? {
            Action::Receives => return Some(self.route(thread, file, is_registered)),
            Action::Sends => self.route(thread, file, is_registered).send(thread),
            Action::Connects => {
                let len = request.offset as usize;
                if request.address != 0 && len <= size_of::<libc::sockaddr_storage>() {
                    // SAFETY: the request gives the kernel a socket's address of this length.
                    let peer =
                        unsafe { std::slice::from_raw_parts(request.address as *const u8, len) };
                    Address::parse(peer).channel(Kind::Address).send(thread);
                }
            }
            Action::Closes if request.other_file == 0 => descriptors::closes_later(thread, file),
            Action::Closes => {}
            Action::Splices => {
                let source_is_registered = request.operation_flags & SPLICES_FIXED_FILE != 0;
                let source = self.route(thread, request.other_file, source_is_registered);
                source.receive(thread);
                self.route(thread, file, is_registered).send(thread);
                return Some(source);
            }
            Action::Messages => match ring_at(file).filter(|_| !is_registered) {
                Some(target) => sync::release(thread, key_of((target, request.offset))),
                None => Warning::UnknownRing.raise(),
            },
        }
        None
    }

    /// The thread may have seen any completion that is in the queue.
    pub(super) fn observe(&mut self, thread: &mut Thread) {
        let queue = self.layout.completions;
        if !queue.is_mapped() {
            return;
        }
        // SAFETY: a ring is dropped before its memory is unmapped.
        let [head, tail] = unsafe { queue.ends() };
        while (self.completed.front()).is_some_and(|it| precedes(it.0, head)) {
            self.completed.pop_front();
        }
        let is_same = self.observer.replace(thread.number()) == Some(thread.number());
        let known = if is_same { self.completed.len() } else { 0 };
        let first = if precedes(self.seen, head) {
            head
        } else {
            self.seen
        };
        for position in queue.positions(first, tail) {
            // SAFETY: a ring is dropped before its memory is unmapped.
            let completion = unsafe { self.layout.completion(position) };
            let sources = self.complete(completion);
            self.completed
                .push_back((position, completion.user_data, sources));
        }
        self.seen = tail;
        for (_, user_data, sources) in self.completed.range(known..) {
            sync::acquire(thread, key_of((self.id, *user_data)));
            sources.iter().for_each(|route| route.receive(thread));
        }
    }

    /// Gives what the completion has received from.
    fn complete(&mut self, completion: Completion) -> Sources {
        let Some((count, sources)) = self.pending.get_mut(&completion.user_data) else {
            return Sources::new();
        };
        let has_received = matches!(
            completion.result.saturating_neg(),
            i32::MIN..=0 | libc::EPIPE | libc::ECONNRESET
        );
        let sources = if has_received {
            sources.clone()
        } else {
            Sources::new()
        };
        *count -= u32::from(completion.flags & MORE_TO_COME == 0);
        if *count == 0 {
            self.pending.remove(&completion.user_data);
        }
        sources
    }
}
