//! The program's own failures: assertions, panics, crashes and exits with a status other than 0.
//!
//! Each process reports its first. `racewarden run` drops the report if the command still succeeds,
//! as when a test expects a child to fail.

use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering;

use racewarden_store::stacks::Site;
use racewarden_sys::os;

use super::{Step, step};
use crate::scheduler::trail::Event;
use crate::scheduler::{self, YET_TO_FAIL, is_first_failure};
use crate::{entry, report};

/// What a Rust program exits with after a panic, and a test program after a failed test.
const PANIC_STATUS: c_int = 101;

/// How many threads' panics are kept.
const KEPT_PANICS: usize = 4;

unsafe extern "C" {
    fn on_exit(handler: extern "C" fn(c_int, *mut c_void), data: *mut c_void) -> c_int;
}

pub(super) fn start() {
    /// `main` has returned, or `exit` was called by code that is not intercepted.
    extern "C" fn exiting(status: c_int, _: *mut c_void) {
        step(Step::Changes);
        exits(None, status);
    }
    forked();
    // SAFETY: the handler takes what it is given, and is never unloaded.
    unsafe { on_exit(exiting, std::ptr::null_mut()) };
}

pub(super) fn forked() {
    YET_TO_FAIL.store(os::process_id(), Ordering::Relaxed);
}

/// A panic may be caught, so it is only noted: the latest of each thread. The caller is in the runtime.
pub(super) fn panics(event: Event) {
    let panics = &mut scheduler::lock().trail.panics;
    panics.retain(|it| it.thread != event.thread);
    if panics.len() == KEPT_PANICS {
        // The first is the likeliest cause of the rest.
        panics.remove(1);
    }
    panics.push(event);
}

/// The calling thread ends the process at `site`, and `cause` says how.
#[inline]
pub fn fails(site: Site, cause: impl FnOnce() -> String) {
    if is_first_failure() {
        entry::try_with(|thread| {
            let event = Event::now(thread, site);
            let mut panics = scheduler::lock().trail.panics.clone();
            panics.retain(|it| it.thread != event.thread);
            report::program_failure(cause(), Some(event), &panics);
        });
    }
}

/// The calling thread ends the process with `status`.
#[inline]
pub fn exits(site: Option<Site>, status: c_int) {
    let status = status & 0xff;
    if status == 0 || !is_first_failure() {
        return;
    }
    entry::try_with(|thread| {
        let panics = scheduler::lock().trail.panics.clone();
        match panics.split_first().filter(|_| status == PANIC_STATUS) {
            Some((first, rest)) => {
                report::program_failure("a thread panicked".into(), Some(*first), rest)
            }
            None => {
                let event = site.map(|site| Event::now(thread, site));
                report::program_failure(
                    format!("the program exited with status {status}"),
                    event,
                    &[],
                );
            }
        }
    });
}
