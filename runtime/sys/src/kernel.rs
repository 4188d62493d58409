//! What the kernel says of this process, from /proc (see proc(5)). Nothing here changes `errno` or
//! acts on a cancellation.

use std::ffi::c_int;
use std::mem::MaybeUninit;

use rustix::fs::{self, Mode, OFlags, RawDir};

use crate::os;

/// One thread's status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    state: char,
    /// How often it has left the processor. If that is the same later, it has not run meanwhile.
    switches: u64,
    /// The signals that the process has handlers for. Bit 0 is signal 1.
    caught: u64,
}

impl Status {
    pub fn of(thread: c_int) -> Option<Self> {
        Self::read(&format!("/proc/self/task/{thread}/status"))
    }

    /// The calling thread's.
    pub fn own() -> Option<Self> {
        Self::read("/proc/thread-self/status")
    }

    fn read(path: &str) -> Option<Self> {
        let file = fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok()?;
        let mut text = Vec::new();
        loop {
            text.reserve(4096);
            if rustix::io::read(&file, rustix::buffer::spare_capacity(&mut text)).ok()? == 0 {
                // A thread's name need not be UTF-8.
                return Self::parse(&String::from_utf8_lossy(&text));
            }
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let field = |name: &str| {
            text.lines()
                .find_map(|line| Some(line.strip_prefix(name)?.trim()))
        };
        Some(Self {
            state: field("State:")?.chars().next()?,
            switches: field("voluntary_ctxt_switches:").map_or(Some(0), |it| it.parse().ok())?,
            // gVisor leaves the line out.
            caught: field("SigCgt:").map_or_else(
                || Some(caught_signals()),
                |it| u64::from_str_radix(it, 16).ok(),
            )?,
        })
    }

    pub fn is_asleep(self) -> bool {
        self.state == 'S'
    }

    pub fn has_ended(self) -> bool {
        matches!(self.state, 'Z' | 'X')
    }

    /// Whether a handler could run while every thread is blocked. A fault comes from a thread that
    /// runs, and glibc sends its own two signals from one. `own_signal` is the runtime's.
    pub fn may_run_a_handler(self, own_signal: Option<c_int>) -> bool {
        use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGPIPE, SIGSEGV, SIGSYS, SIGTRAP};
        let harmless = [
            SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGPIPE, SIGSEGV, SIGSYS, SIGTRAP, 32, 33,
        ];
        let harmless = harmless.into_iter().chain(own_signal);
        self.caught & !harmless.fold(0, |bits, signal| bits | 1 << (signal - 1)) != 0
    }
}

/// The signals that the process has handlers for. Bit 0 is signal 1.
fn caught_signals() -> u64 {
    let has_handler = |signal: &c_int| {
        // The kernel's form of an action, which begins with the handler.
        let mut action = [0usize; 4];
        // SAFETY: nothing is changed, and the old action fits the array.
        unsafe {
            libc::syscall(
                libc::SYS_rt_sigaction,
                *signal,
                0usize,
                &mut action,
                size_of::<u64>(),
            )
        };
        action[0] > libc::SIG_IGN
    };
    os::keeping_errno(|| {
        (1..=64)
            .filter(has_handler)
            .fold(0, |bits, signal| bits | 1 << (signal - 1))
    })
}

/// The ids of all threads.
pub fn threads() -> Option<Vec<c_int>> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let folder = fs::open("/proc/self/task", flags, Mode::empty()).ok()?;
    let mut buffer = vec![MaybeUninit::uninit(); 4096];
    let (mut entries, mut ids) = (RawDir::new(folder, &mut buffer), Vec::new());
    while let Some(entry) = entries.next() {
        ids.extend(entry.ok()?.file_name().to_str().ok()?.parse::<c_int>().ok());
    }
    Some(ids)
}

/// How much processor time a thread has used. `None` if it is gone.
pub fn processor_time(thread: c_int) -> Option<libc::timespec> {
    // The id that `pthread_getcpuclockid` makes: `CPUCLOCK_PERTHREAD_MASK | CPUCLOCK_SCHED`.
    const OF_THREAD: libc::clockid_t = 4 | 2;
    let (errno, mut time) = (os::errno(), MaybeUninit::uninit());
    // SAFETY: the time is read only if the call has filled it in.
    unsafe {
        let status = libc::clock_gettime(!thread << 3 | OF_THREAD, time.as_mut_ptr());
        os::set_errno(errno);
        (status == 0).then(|| time.assume_init())
    }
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
        assert!(!status("0000000100000440").may_run_a_handler(None));
        assert!(status("0000000000002000").may_run_a_handler(None));
    }

    #[test]
    fn without_a_list_of_handlers_the_kernel_is_asked() {
        let status = Status::parse("State:\tS (sleeping)\n").unwrap();
        assert!(status.is_asleep());
        assert_eq!(status.caught, Status::own().unwrap().caught);
        assert_ne!(status.caught, 0);
    }

    #[test]
    fn this_thread_is_listed_and_running() {
        let own = os::kernel_id();
        assert!(threads().unwrap().contains(&own));
        assert_eq!(Status::of(own).unwrap().state, 'R');
    }
}
