//! Whether a thread can run, or how long it may yet sleep, from /proc (see proc_pid_syscall(5)).

use std::ffi::{c_int, c_long};
use std::time::Duration;

use rustix::fs::{self, Mode, OFlags};
use rustix::time::{ClockId, clock_gettime};

/// What a thread is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Running,
    /// It is in a system call that ends by itself within this time.
    Sleeping(Duration),
    /// It waits without a limit, has ended, or the kernel does not say.
    Idle,
}

fn read(path: &str, offset: u64, buffer: &mut [u8]) -> Option<usize> {
    let file = fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok()?;
    rustix::io::pread(file, buffer, offset).ok()
}

/// The `timespec` at `address`. Its thread may have moved on, so it is read through the kernel.
fn time_at(address: u64) -> Option<Duration> {
    let mut words = [[0; 8]; 2];
    read(
        "/proc/thread-self/mem",
        Some(address).filter(|&it| it != 0)?,
        words.as_flattened_mut(),
    )?;
    let [seconds, nanos] = words.map(u64::from_ne_bytes);
    Duration::from_secs(seconds).checked_add(Duration::from_nanos(nanos))
}

fn time_until(address: u64, is_realtime: bool) -> Option<Duration> {
    let now = clock_gettime(if is_realtime {
        ClockId::Realtime
    } else {
        ClockId::Monotonic
    });
    Some(time_at(address)?.saturating_sub(now.try_into().ok()?))
}

/// The time limit of a system call with these arguments.
fn limit(number: c_long, arguments: [u64; 6]) -> Option<Duration> {
    let millis = |word: u64| u64::try_from(word as c_int).ok().map(Duration::from_millis);
    let (first, second) = (arguments[0] as c_int, arguments[1] as c_int);
    match number {
        libc::SYS_nanosleep => time_at(arguments[0]),
        libc::SYS_clock_nanosleep if second & libc::TIMER_ABSTIME != 0 => {
            time_until(arguments[2], first == libc::CLOCK_REALTIME)
        }
        libc::SYS_clock_nanosleep | libc::SYS_ppoll => time_at(arguments[2]),
        libc::SYS_futex if second & libc::FUTEX_CMD_MASK == libc::FUTEX_WAIT => {
            time_at(arguments[3])
        }
        libc::SYS_futex => time_until(arguments[3], second & libc::FUTEX_CLOCK_REALTIME != 0),
        libc::SYS_pselect6 => time_at(arguments[4]),
        libc::SYS_poll => millis(arguments[2]),
        libc::SYS_epoll_wait | libc::SYS_epoll_pwait => millis(arguments[3]),
        _ => None,
    }
}

impl Activity {
    /// That of the thread of this process which the kernel knows as `thread`.
    pub fn of(thread: c_int) -> Self {
        let mut line = [0; 256];
        let len = read(&format!("/proc/self/task/{thread}/syscall"), 0, &mut line).unwrap_or(0);
        let mut fields = std::str::from_utf8(&line[..len])
            .unwrap_or_default()
            .split_whitespace();
        let number = match fields.next() {
            // With -1 it is held up outside any call, as by a page fault.
            Some("running" | "-1") => return Self::Running,
            number => number.and_then(|it| it.parse().ok()),
        };
        let word = |field: &str| u64::from_str_radix(field.trim_start_matches("0x"), 16).ok();
        let arguments = std::array::from_fn(|_| fields.next().and_then(word).unwrap_or(0));
        match number {
            // These sleep only while another thread of the process changes its mappings.
            Some(libc::SYS_mmap | libc::SYS_munmap | libc::SYS_madvise | libc::SYS_mprotect) => {
                Self::Running
            }
            _ => number
                .and_then(|number| limit(number, arguments))
                .map_or(Self::Idle, Self::Sleeping),
        }
    }
}
