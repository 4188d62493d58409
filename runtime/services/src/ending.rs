//! The end of the process: its last findings, and its exit status.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use racewarden_sys::activity::Activity;
use racewarden_sys::kernel::Status;
use racewarden_sys::signals::with_signals_blocked;
use racewarden_sys::{options, os};

use crate::sink::{self, SINK};
use crate::state::Thread;
use crate::threads::THREADS;
use crate::{binding, entry, hooks, recorder, report, scheduler};

/// Closes the report, and gives the exit status that replaces the program's own.
pub fn conclude() -> Option<i32> {
    linger();
    settle();
    let concluded = entry::try_with(|_| {
        recorder::exits();
        binding::warn_of_unused_names();
        let mut sink = SINK.lock();
        (sink.conclude(), sink.has_findings())
    });
    // A handler or a hook that interrupted the runtime must not wait for its locks.
    let (has_failed, has_findings) = concluded.unwrap_or((sink::has_failed(), sink::has_failed()));
    let has_failed = match hooks::verdict(has_findings) {
        Some(fails) if fails != has_findings => fails,
        _ => has_failed,
    };
    if has_failed && options::get().abort_on_error {
        report::die();
    }
    has_failed
        .then(report::exit_status)
        .filter(|&status| status != 0)
}

/// The longest that an exit waits for other threads, unless `atexit_sleep_ms` is given.
const EXIT_WAIT: Duration = Duration::from_millis(100);

/// Lets the threads that the program leaves behind run on briefly, so that their races with each other
/// and with the exit are found. It waits only while one of them can run or is about to wake. A thread
/// that polls is let wake once.
pub fn await_other_threads() {
    if options::get().atexit_sleep_ms.is_some()
        || scheduler::is_on()
        || !crate::threads::has_had_several()
    {
        return;
    }
    entry::try_with(|_| {
        with_signals_blocked(|| {
            let (start, own, mut sleepers) = (Instant::now(), os::kernel_id(), BTreeMap::new());
            // One thread may wake another that has just been looked at, so all must be found still twice.
            let mut still_rounds = 0;
            while still_rounds < 2
                && let Some(left) = EXIT_WAIT.checked_sub(start.elapsed())
            {
                let mut is_active = |id: i32| match Activity::of(id) {
                    _ if id == 0 => true,
                    Activity::Running => true,
                    Activity::Sleeping(time) if time < left => {
                        let status = Status::of(id);
                        *sleepers.entry(id).or_insert(status) == status
                    }
                    Activity::Sleeping(_) | Activity::Idle => false,
                };
                let others = THREADS.lock().kernel_threads();
                still_rounds += 1;
                if others.into_iter().any(|id| id != own && is_active(id)) {
                    still_rounds = 0;
                    std::thread::sleep(Duration::from_micros(200));
                }
            }
        })
    });
}

/// Gives the other threads `atexit_sleep_ms` to race with what the exit has done.
fn linger() {
    let time = Duration::from_millis(options::get().atexit_sleep_ms.unwrap_or(0));
    let has_others =
        |_: &mut Thread| SINK.lock().is_own() && THREADS.lock().running().nth(1).is_some();
    if !time.is_zero() && entry::try_with(has_others) == Some(true) {
        with_signals_blocked(|| std::thread::sleep(time));
    }
}

/// Makes the findings that were put off, and waits for any that another thread is writing. Called when
/// the process is about to end.
pub fn settle() {
    entry::try_with(|_| {
        report::finish_lock_order();
        drop(report::REPORTER.lock());
        report::give_warnings();
        recorder::flush();
    });
}
