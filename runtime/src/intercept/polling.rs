//! `poll`, `select` and epoll. Finding that a descriptor can be read comes after what made it so,
//! as reading it does. Finding that it can be written tells nothing.

use std::ffi::{c_int, c_short, c_ulong};
use std::time::Duration;

use libc::{epoll_event, nfds_t, pollfd, timespec, timeval};
use racewarden_services::descriptors::{self, sets};
use racewarden_services::explore;

use super::table::{Bytes, Effects, amount};

/// The same bits serve `poll` and epoll.
const WRITABLE: c_short = libc::POLLOUT | libc::POLLWRNORM | libc::POLLWRBAND;

type Set = *const c_ulong;

fn duration(seconds: i64, nanos: i64) -> Duration {
    Duration::from_secs(amount(seconds) as u64)
        .saturating_add(Duration::from_nanos(amount(nanos) as u64))
}

fn millis(count: c_int) -> Duration {
    Duration::from_millis(amount(count) as u64)
}

/// # Safety
///
/// `time` is null or can be read.
unsafe fn exactly(time: *const timespec) -> Duration {
    // SAFETY: the caller's promise.
    unsafe { time.as_ref() }.map_or(Duration::ZERO, |it| duration(it.tv_sec, it.tv_nsec))
}

impl Effects {
    /// The call has found nothing ready in `time`, which must show on the clocks of a schedule.
    fn waited(self, time: Duration) {
        explore::has_waited(time);
    }

    /// `select` overwrites its time limit.
    unsafe fn limit(self, time: *const timeval) -> Duration {
        // SAFETY: see `Effects`.
        unsafe { time.as_ref() }.map_or(Duration::ZERO, |it| {
            duration(it.tv_sec, it.tv_usec.saturating_mul(1000))
        })
    }

    fn is_readable(self, descriptor: c_int) {
        self.0
            .with_thread(|thread, _| descriptors::polled_route(thread, descriptor).receive(thread));
    }

    /// The kernel writes every entry's `revents`, and reads the rest.
    pub(super) unsafe fn polled(self, entries: *const pollfd, count: nfds_t) {
        // SAFETY: see `Effects`.
        let entries = (0..amount(count)).map(|index| unsafe { &*entries.add(index) });
        for entry in entries.clone().filter(|it| it.revents & !WRITABLE != 0) {
            self.is_readable(entry.fd);
        }
        for entry in entries {
            let request: Bytes = std::ptr::from_ref(entry).cast();
            self.gets(request, std::mem::offset_of!(pollfd, revents));
            self.set(&entry.revents);
        }
    }

    pub(super) unsafe fn selected(
        self,
        count: c_int,
        sets @ [readable, ..]: [Set; 3],
        ready: c_int,
    ) {
        const BITS: usize = c_ulong::BITS as usize;
        // The kernel leaves out the numbers that the process has never had, so a set can be shorter
        // than `count` says.
        let count = amount(count);
        if sets.iter().all(|set| set.is_null()) {
            return;
        }
        let bits = (0..count).flat_map(|bit| sets.map(|set| (set, bit)));
        // SAFETY: see `Effects`. The walk stops at the last bit that the kernel set.
        let is_set = |&(set, bit): &(Set, usize)| unsafe {
            !set.is_null() && *set.add(bit / BITS) >> (bit % BITS) & 1 != 0
        };
        let mut highest = 0;
        for (set, bit) in bits.filter(is_set).take(amount(ready)) {
            highest = bit;
            if set == readable {
                self.is_readable(bit as c_int);
            }
        }
        let len = count.min(libc::FD_SETSIZE.max(highest + 1)).div_ceil(BITS);
        sets.into_iter().for_each(|set| self.sets(set, len));
    }

    /// The event carries a word of the caller's choice, often a pointer, to the thread that waits.
    unsafe fn registers(self, set: c_int, member: c_int, event: *const epoll_event) {
        self.get(event);
        // SAFETY: see `Effects`.
        let word = unsafe { event.as_ref() }.map(|event| event.u64);
        self.0.with_thread(|thread, site| {
            descriptors::uses(thread, site, member);
            let set = descriptors::uses(thread, site, set);
            sets::register(thread, set, member, word);
            if word.is_some() {
                set.send(thread);
            }
        });
    }

    pub(super) unsafe fn got_events(self, set: c_int, events: *const epoll_event, count: c_int) {
        // SAFETY: see `Effects`.
        let events = unsafe { std::slice::from_raw_parts(events, amount(count)) };
        self.0.with_thread(|thread, _| {
            let set = descriptors::route(thread, set);
            set.receive(thread);
            for event in events.iter().filter(|it| it.events & !WRITABLE as u32 != 0) {
                sets::receive_event(thread, set, event.u64);
            }
        });
        self.sets(events.as_ptr(), count);
    }
}

table! { result;
    poll __poll_chk(entries: *const pollfd, count: nfds_t, timeout: c_int) -> c_int
        [] ok [polled(entries, count)] if result == 0 => [waited(millis(timeout))];
    ppoll __ppoll_chk(entries: *const pollfd, count: nfds_t, timeout: *const timespec, mask: *const u64) -> c_int
        [get(timeout) get(mask)] ok [polled(entries, count)] if result == 0 => [waited(exactly(timeout))];
    select(count: c_int, readable: Set, writable: Set, failed: Set, timeout: *const timeval) -> c_int
        [limit(timeout) -> time] ok [selected(count, [readable, writable, failed], result) set(timeout)]
        if result == 0 => [waited(time)];
    pselect(count: c_int, readable: Set, writable: Set, failed: Set, timeout: *const timespec, mask: *const u64) -> c_int
        [get(timeout) get(mask)] ok [selected(count, [readable, writable, failed], result)]
        if result == 0 => [waited(exactly(timeout))];

    epoll_ctl(set: c_int, operation: c_int, member: c_int, event: *const epoll_event)
        [registers(set, member, if operation == libc::EPOLL_CTL_DEL { std::ptr::null() } else { event })];
    epoll_wait epoll_pwait(set: c_int, events: *const epoll_event, room: c_int, timeout: c_int) -> c_int
        [uses(set)] if result > 0 => [got_events(set, events, result)] if result == 0 => [waited(millis(timeout))];
    epoll_pwait2(set: c_int, events: *const epoll_event, room: c_int, timeout: *const timespec) -> c_int
        [uses(set)] if result > 0 => [got_events(set, events, result)] if result == 0 => [waited(exactly(timeout))];
}
