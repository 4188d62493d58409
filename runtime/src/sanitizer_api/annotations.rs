//! The dynamic annotations, which began in Valgrind. Each takes the caller's file and line first.

use std::ffi::{CStr, c_char, c_int};

use racewarden_detect::ignore::{self, Ignored};
use racewarden_detect::{annotated, benign, sync};
use racewarden_engine::{LockMode, Storage};
use racewarden_services::lifecycle;
use racewarden_sys::options;

use super::string;

type File = *const c_char;

fn mode(is_write: usize) -> LockMode {
    // Callers declare the argument as `long`, `int` or `bool`.
    match is_write as c_int {
        0 => LockMode::Shared,
        _ => LockMode::Exclusive,
    }
}

macro_rules! regions {
    ($($what:ident: $begin:ident, $end:ident;)*) => {
        intercept! { call, real; $(
            fn $begin() {
                call.annotates(|thread, site| ignore::begin(thread, site, Ignored::$what));
            }

            fn $end() {
                call.annotates(|thread, _| ignore::end(thread, Ignored::$what));
            }
        )*}
    };
}

regions! {
    Accesses: AnnotateIgnoreReadsBegin, AnnotateIgnoreReadsEnd;
    Accesses: AnnotateIgnoreWritesBegin, AnnotateIgnoreWritesEnd;
    Synchronisation: AnnotateIgnoreSyncBegin, AnnotateIgnoreSyncEnd;
}

intercept! { call, real;
    fn AnnotateHappensBefore(file: File, line: c_int, address: usize) {
        call.annotates(|thread, _| sync::declare_release(thread, address));
    }

    fn AnnotateHappensAfter(file: File, line: c_int, address: usize) {
        call.annotates(|thread, _| sync::declare_acquire(thread, address));
    }

    fn AnnotateBenignRace(file: File, line: c_int, address: usize) {
        call.annotates(|_, _| benign::declare(address, 1));
    }

    fn AnnotateBenignRaceSized(file: File, line: c_int, address: usize, size: usize) {
        call.annotates(|_, _| benign::declare(address, size));
    }

    fn WTFAnnotateBenignRaceSized(file: File, line: c_int, address: usize, size: usize) {
        call.annotates(|_, _| benign::declare(address, size));
    }

    fn AnnotateRWLockCreate(file: File, line: c_int, lock: usize) {
        call.annotates(|thread, site| annotated::create(thread, site, lock, Storage::Unknown));
    }

    fn AnnotateRWLockCreateStatic(file: File, line: c_int, lock: usize) {
        call.annotates(|thread, site| annotated::create(thread, site, lock, Storage::Static));
    }

    fn AnnotateRWLockDestroy(file: File, line: c_int, lock: usize) {
        call.annotates(|thread, site| annotated::destroy(thread, site, lock, Storage::Unknown));
    }

    fn AnnotateRWLockAcquired(file: File, line: c_int, lock: usize, is_write: usize) {
        call.annotates(|thread, site| annotated::locked(thread, site, lock, mode(is_write), true));
    }

    fn AnnotateRWLockReleased(file: File, line: c_int, lock: usize, is_write: usize) {
        call.annotates(|thread, site| annotated::unlocking(thread, site, lock, mode(is_write)));
    }

    fn AnnotateThreadName(file: File, line: c_int, name: *const c_char) {
        call.annotates(|thread, _| lifecycle::set_name(thread.number(), &string(name)));
    }

    fn RunningOnValgrind() -> c_int {
        options::get().running_on_valgrind.into()
    }

    /// The factor by which programs stretch their time limits. It is ThreadSanitizer's.
    fn ValgrindSlowdown() -> f64 {
        10.0
    }

    fn ThreadSanitizerQuery(query: *const c_char) -> *const c_char {
        let is_true = !query.is_null() && CStr::from_ptr(query) == c"pure_happens_before";
        if is_true { c"1" } else { c"0" }.as_ptr()
    }
}
