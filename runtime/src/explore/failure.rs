//! The program's own failures: assertions, panics, crashes and exits with a status other than 0.
//!
//! Each process reports its first. `racewarden run` drops the report if the command still succeeds,
//! as when a test expects a child to fail.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicI32, Ordering};

use super::trail::Event;
use super::{Step, is_on, scheduler, step};
use crate::report;
use crate::stacks::Site;
use crate::thread::Thread;

/// What a Rust program exits with after a panic, and a test program after a failed test.
const PANIC_STATUS: c_int = 101;

/// How many threads' panics are kept.
const KEPT_PANICS: usize = 4;

/// The process, until it has reported. The child of a `vfork` shares this word, and is not it.
static REPORTER: AtomicI32 = AtomicI32::new(0);

unsafe extern "C" {
    fn on_exit(handler: extern "C" fn(c_int, *mut c_void), data: *mut c_void) -> c_int;
}

fn pid() -> i32 {
    rustix::process::getpid().as_raw_nonzero().get()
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
    REPORTER.store(pid(), Ordering::Relaxed);
}

/// A panic may be caught, so it is only noted: the latest of each thread. Called by a busy thread.
pub(super) fn panics(event: Event) {
    let panics = &mut scheduler::lock().trail.panics;
    panics.retain(|it| it.thread != event.thread);
    if panics.len() == KEPT_PANICS {
        // The first is the likeliest cause of the rest.
        panics.remove(1);
    }
    panics.push(event);
}

/// Whether the process is to report the failure that it has just met.
pub(crate) fn is_first_failure() -> bool {
    is_on() && (REPORTER.compare_exchange(pid(), 0, Ordering::Relaxed, Ordering::Relaxed)).is_ok()
}

/// The calling thread ends the process at `site`, and `cause` says how.
#[inline]
pub(crate) fn fails(site: Site, cause: impl FnOnce() -> String) {
    if is_first_failure() {
        Thread::try_with(|thread| {
            let event = Event::now(thread, site);
            let mut panics = scheduler::lock().trail.panics.clone();
            panics.retain(|it| it.thread != event.thread);
            report::program_failure(cause(), Some(event), &panics);
        });
    }
}

/// The calling thread ends the process with `status`.
#[inline]
pub(crate) fn exits(site: Option<Site>, status: c_int) {
    let status = status & 0xff;
    if status == 0 || !is_first_failure() {
        return;
    }
    Thread::try_with(|thread| {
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
