//! What the kernel says of this process, from /proc (see proc(5)).

use std::ffi::c_int;
use std::fs;

/// One thread's status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Status {
    state: char,
    /// How often it has left the processor. If that is the same later, it has not run meanwhile.
    switches: u64,
    /// The signals that the process has handlers for. Bit 0 is signal 1.
    caught: u64,
}

impl Status {
    pub(super) fn of(thread: c_int) -> Option<Self> {
        // A thread's name need not be UTF-8.
        Self::parse(&String::from_utf8_lossy(
            &fs::read(format!("/proc/self/task/{thread}/status")).ok()?,
        ))
    }

    fn parse(text: &str) -> Option<Self> {
        let field = |name: &str| {
            text.lines()
                .find_map(|line| Some(line.strip_prefix(name)?.trim()))
        };
        Some(Self {
            state: field("State:")?.chars().next()?,
            switches: field("voluntary_ctxt_switches:")?.parse().ok()?,
            caught: u64::from_str_radix(field("SigCgt:")?, 16).ok()?,
        })
    }

    pub(super) fn is_asleep(self) -> bool {
        self.state == 'S'
    }

    pub(super) fn has_ended(self) -> bool {
        matches!(self.state, 'Z' | 'X')
    }

    /// Whether a handler could run while every thread is blocked. A fault comes from a thread that
    /// runs, and glibc sends its own two signals from one.
    pub(super) fn may_run_a_handler(self) -> bool {
        use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGPIPE, SIGSEGV, SIGSYS, SIGTRAP};
        let harmless = [
            SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGPIPE, SIGSEGV, SIGSYS, SIGTRAP, 32, 33,
        ];
        let harmless = harmless.into_iter().chain(super::snapshot::signal());
        self.caught & !harmless.fold(0, |bits, signal| bits | 1 << (signal - 1)) != 0
    }
}

/// The ids of all threads.
pub(super) fn threads() -> Option<Vec<c_int>> {
    let entries = fs::read_dir("/proc/self/task").ok()?;
    entries
        .map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_handler_for_a_signal_from_outside_counts() {
        let status = |caught: &str| {
            let text = format!(
                "Name:\tState: R\nState:\tS (sleeping)\nSigCgt:\t{caught}\nvoluntary_ctxt_switches:\t7\n"
            );
            Status::parse(&text).unwrap()
        };
        assert!(status("0").is_asleep());
        assert!(!status("0000000100000440").may_run_a_handler());
        assert!(status("0000000000002000").may_run_a_handler());
    }

    #[test]
    fn this_thread_is_listed_and_running() {
        let own = rustix::thread::gettid().as_raw_nonzero().get();
        assert!(threads().unwrap().contains(&own));
        assert_eq!(Status::of(own).unwrap().state, 'R');
    }
}
