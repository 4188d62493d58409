//! A finding in the shape of ThreadSanitizer's reports, for `__tsan_on_report` to ask about.
//!
//! Each query gives 1, or 0 if the report has no such part.

#![allow(clippy::too_many_arguments, reason = "the signatures are given")]
#![allow(improper_ctypes, reason = "the program only hands a report back")]

use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicPtr, Ordering};

use racewarden_report::raw::{
    self, Action, Misuse, Problem, RawAccess, RawFinding, RawStack, RawThread, Region, ThreadNumber,
};
use racewarden_report::{Finding, Memory};

use super::accesses::type_at;
use super::{fill, give};
use crate::thread::REGISTRY;

static CURRENT: AtomicPtr<Description> = AtomicPtr::new(null_mut());

#[derive(Default)]
pub(crate) struct Description {
    kind: CString,
    stacks: Vec<RawStack>,
    accesses: Vec<RawAccess>,
    locations: Vec<Location>,
    mutexes: Vec<u64>,
    threads: Vec<(RawThread, Option<CString>)>,
}

#[derive(Default)]
struct Location {
    kind: &'static CStr,
    address: u64,
    start: u64,
    size: u64,
    thread: Option<ThreadNumber>,
    allocated_at: RawStack,
}

impl Location {
    fn of_block(address: u64, block: &raw::HeapBlock) -> Self {
        Self {
            kind: c"heap",
            address,
            start: block.address,
            size: block.size,
            thread: block.allocated.thread,
            allocated_at: block.allocated.stack.clone(),
        }
    }

    fn new(place: &raw::Place, finding: &Finding) -> Self {
        let address = place.address;
        let (kind, thread) = match &place.region {
            Region::Heap(block) => return Self::of_block(address, block),
            &Region::Stack(thread) => (c"stack", Some(thread)),
            _ => (c"global", None),
        };
        let (start, size) = match finding.place.as_ref().map(|place| &place.memory) {
            Some(&Memory::Global { size, offset, .. }) => (address - offset, size),
            _ => (0, 0),
        };
        Self {
            kind,
            address,
            start,
            size,
            thread,
            allocated_at: Vec::new(),
        }
    }
}

/// ThreadSanitizer's name for the kind of report, or else ours.
fn kind_of(finding: &Finding) -> &'static str {
    match finding.misuse {
        Some(Misuse::DestroyHeld | Misuse::FreeHeld) => "locked-mutex-destroy",
        Some(Misuse::UnlockNotHeld | Misuse::UnlockOtherThreads) => "mutex-bad-unlock",
        Some(Misuse::LockWriteLocked) => "mutex-double-lock",
        Some(Misuse::LockDestroyed) => "mutex-invalid-access",
        Some(Misuse::HeldWhereForbidden) => "mutex-held-in-wrong-context",
        _ if finding.kind == racewarden_report::Kind::UseAfterFree => "heap-use-after-free",
        _ => finding.kind.name(),
    }
}

impl Description {
    pub(super) fn new(raw: &RawFinding, finding: &Finding) -> Self {
        let mut report = Self {
            kind: CString::new(kind_of(finding)).unwrap_or_default(),
            ..Self::default()
        };
        report.add_problem(&raw.problem, finding);
        // In the order in which the finding mentions them.
        for named in &finding.threads {
            let thread = raw.threads.iter().find(|it| it.number == named.number);
            report.threads.extend(thread.map(|thread| {
                let name = thread.name.clone().and_then(|name| CString::new(name).ok());
                (thread.clone(), name)
            }));
        }
        report
    }

    fn add_problem(&mut self, problem: &Problem, finding: &Finding) {
        match problem {
            Problem::DataRace {
                access,
                earlier,
                place,
            }
            | Problem::LocksetViolation {
                access,
                earlier,
                place,
            } => {
                self.accesses = vec![access.clone(), earlier.clone()];
                self.locations.push(Location::new(place, finding));
            }
            Problem::UseAfterFree { access, block } => {
                self.accesses.push(access.clone());
                self.accesses
                    .extend(block.freed.clone().map(|event| RawAccess {
                        event,
                        action: Action::Free,
                        address: block.address,
                        size: block.size,
                        locks: None,
                    }));
                (self.locations).push(Location::of_block(access.address, block));
            }
            Problem::DoubleFree { free, block } => {
                let frees = [free].into_iter().chain(&block.freed);
                self.stacks.extend(frees.map(|event| event.stack.clone()));
                (self.locations).push(Location::of_block(block.address, block));
            }
            Problem::LockMisuse {
                event,
                lock,
                related,
                ..
            } => {
                let events = [event].into_iter().chain(related);
                self.stacks.extend(events.map(|event| event.stack.clone()));
                self.locations.push(Location::new(lock, finding));
                self.mutexes.push(lock.address);
            }
            Problem::LockOrderInversion { edges } => {
                for edge in edges {
                    self.stacks.push(edge.wanted.taken_at.clone());
                    self.mutexes.push(edge.held.lock.place.address);
                }
            }
            Problem::Deadlock { waiters, .. } => {
                (self.stacks).extend(waiters.iter().map(|it| it.event.stack.clone()));
            }
            _ => {}
        }
        for lock in (self.accesses.iter()).flat_map(|access| access.locks.iter().flatten()) {
            if !self.mutexes.contains(&lock.place.address) {
                self.mutexes.push(lock.place.address);
            }
        }
    }

    /// Findings are made one at a time, so one report is current at most.
    pub(super) fn as_current(&self, task: impl FnOnce(*const Self)) {
        CURRENT.store(std::ptr::from_ref(self).cast_mut(), Ordering::Release);
        task(self);
        CURRENT.store(null_mut(), Ordering::Release);
    }
}

/// 0 if the thread's record is gone.
pub(super) fn kernel_id(number: ThreadNumber) -> u64 {
    let registry = REGISTRY.lock();
    let board = registry.identity(number).map(|named| &named.0.board);
    board.map_or(0, |board| board.kernel_id.load(Ordering::Relaxed) as u64)
}

pub(super) fn id(thread: Option<ThreadNumber>) -> c_int {
    thread.map_or(-1, |number| number as c_int)
}

type Report = *const Description;
type Int = *mut c_int;
type Word = *mut u64;

/// Runs `answer` on one part of a report.
///
/// # Safety
///
/// `report` is null or current.
unsafe fn ask<T>(
    report: Report,
    part: impl FnOnce(&Description) -> Option<&T>,
    answer: impl FnOnce(&T),
) -> c_int {
    // SAFETY: the caller's promise.
    let part = unsafe { report.as_ref() }.and_then(part);
    part.map(answer).is_some().into()
}

intercept! { call, real;
    fn __tsan_get_current_report() -> Report {
        CURRENT.load(Ordering::Acquire)
    }

    fn __tsan_get_report_data(
        report: Report, kind: *mut *const c_char, repeats: Int, stacks: Int, accesses: Int, locations: Int,
        mutexes: Int, threads: Int, unique_threads: Int, sleep: Word, len: usize,
    ) -> c_int {
        ask(report, |it| Some(it), |it| {
            give(kind, it.kind.as_ptr());
            give(repeats, 0);
            give(stacks, it.stacks.len() as c_int);
            give(accesses, it.accesses.len() as c_int);
            give(locations, it.locations.len() as c_int);
            give(mutexes, it.mutexes.len() as c_int);
            give(threads, it.threads.len() as c_int);
            give(unique_threads, it.threads.len() as c_int);
            fill(sleep, len, &[]);
        })
    }

    fn __tsan_get_report_tag(report: Report, tag: Word) -> c_int {
        ask(report, |it| Some(it), |_| give(tag, 0))
    }

    fn __tsan_get_report_stack(report: Report, index: usize, trace: Word, len: usize) -> c_int {
        ask(report, |it| it.stacks.get(index), |stack| fill(trace, len, stack))
    }

    fn __tsan_get_report_mop(
        report: Report, index: usize, thread: Int, address: Word, size: Int, is_write: Int, is_atomic: Int,
        trace: Word, len: usize,
    ) -> c_int {
        ask(report, |it| it.accesses.get(index), |it| {
            give(thread, id(it.event.thread));
            give(address, it.address);
            give(size, it.size.try_into().unwrap_or(c_int::MAX));
            give(is_write, (!matches!(it.action, Action::Read | Action::AtomicRead)).into());
            give(is_atomic, matches!(it.action, Action::AtomicRead | Action::AtomicWrite).into());
            fill(trace, len, &it.event.stack);
        })
    }

    fn __tsan_get_report_loc(
        report: Report, index: usize, kind: *mut *const c_char, address: Word, start: Word, size: Word,
        thread: Int, descriptor: Int, suppressible: Int, trace: Word, len: usize,
    ) -> c_int {
        ask(report, |it| it.locations.get(index), |it| {
            give(kind, it.kind.as_ptr());
            give(address, it.address);
            give(start, it.start);
            give(size, it.size);
            give(thread, id(it.thread));
            give(descriptor, 0);
            give(suppressible, (it.kind == c"global").into());
            fill(trace, len, &it.allocated_at);
        })
    }

    fn __tsan_get_report_loc_object_type(report: Report, index: usize, name: *mut *const c_char) -> c_int {
        ask(report, |it| it.locations.get(index), |it| give(name, type_at(it.start as usize)))
    }

    /// Where a lock was made is not kept.
    fn __tsan_get_report_mutex(
        report: Report, index: usize, number: Word, address: Word, is_destroyed: Int, trace: Word, len: usize,
    ) -> c_int {
        ask(report, |it| it.mutexes.get(index), |&it| {
            give(number, index as u64);
            give(address, it);
            give(is_destroyed, 0);
            fill(trace, len, &[]);
        })
    }

    fn __tsan_get_report_thread(
        report: Report, index: usize, thread: Int, kernel: Word, is_running: Int, name: *mut *const c_char,
        creator: Int, trace: Word, len: usize,
    ) -> c_int {
        ask(report, |it| it.threads.get(index), |(it, given)| {
            give(thread, it.number as c_int);
            give(kernel, kernel_id(it.number));
            let runs = REGISTRY.lock().running().any(|other| other.number == it.number);
            give(is_running, runs.into());
            give(name, given.as_deref().map_or(null(), CStr::as_ptr));
            give(creator, id(it.started.as_ref().and_then(|start| start.thread)));
            fill(trace, len, it.started.as_ref().map_or(&[], |start| &start.stack));
        })
    }

    fn __tsan_get_report_unique_tid(report: Report, index: usize, thread: Int) -> c_int {
        ask(report, |it| it.threads.get(index), |(it, _)| give(thread, it.number as c_int))
    }
}
