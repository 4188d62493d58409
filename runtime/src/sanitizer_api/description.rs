//! The queries by which `__tsan_on_report` asks about a finding.
//!
//! Each query gives 1, or 0 if the report has no such part.

#![allow(clippy::too_many_arguments, reason = "the signatures are given")]
#![allow(improper_ctypes, reason = "the program only hands a report back")]

use std::ffi::{CStr, c_char, c_int};
use std::ptr::null;

use racewarden_report::raw::{Action, ThreadNumber};
use racewarden_services::hooks::description::{self, Description};
use racewarden_services::hooks::tags::type_at;
use racewarden_services::threads::THREADS;

use super::{fill, give};

/// 0 if the thread's record is gone.
pub(super) fn kernel_id(number: ThreadNumber) -> u64 {
    THREADS
        .lock()
        .named(number)
        .map_or(0, |named| named.0.slot.kernel_id() as u64)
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
        description::current()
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
            let runs = THREADS.lock().running().any(|other| other.number == it.number);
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
