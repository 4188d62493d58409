//! Making, duplicating, controlling and closing descriptors.

use std::ffi::{c_int, c_uint};

use racewarden_services::descriptors::{self, Route};

use super::table::{Effects, Text};

impl Effects {
    fn made(self, descriptor: c_int, route: Option<Route>) {
        // If the thread cannot be told, the first use adopts it.
        descriptors::lose(descriptor..=descriptor);
        self.0
            .with_thread(|thread, site| descriptors::opened(thread, site, descriptor, route));
    }

    #[inline(never)]
    pub(super) fn opened(self, descriptor: c_int) {
        self.made(descriptor, None);
    }

    #[inline(never)]
    fn opened_event(self, descriptor: c_int) {
        self.made(descriptor, Some(Route::of_new_event()));
    }

    pub(super) unsafe fn opened_both(self, ends: *const [c_int; 2]) {
        self.set(ends);
        // SAFETY: see `Effects`.
        for end in unsafe { *ends } {
            self.opened(end);
        }
    }

    #[inline(never)]
    pub(super) fn closes(self, descriptor: c_int) {
        self.0
            .with_thread(|thread, site| descriptors::closes(thread, site, descriptor));
        descriptors::lose(descriptor..=descriptor);
    }

    fn closes_range(self, first: c_uint, last: c_uint) {
        let [first, last] = [first, last].map(|number| number.try_into().unwrap_or(c_int::MAX));
        descriptors::open_among(first..=last).for_each(|descriptor| self.closes(descriptor));
    }

    fn replaces(self, descriptor: c_int) -> bool {
        let told = self
            .0
            .with_thread(|thread, site| descriptors::replaces(thread, site, descriptor));
        told.unwrap_or(false)
    }

    #[inline(never)]
    fn copied(self, original: c_int, copy: c_int, was_open: bool) {
        let told = self.0.with_thread(|thread, site| {
            descriptors::copied(thread, site, original, copy, was_open)
        });
        told.unwrap_or_else(|| descriptors::lose(copy..=copy));
    }

    /// Comes before a call that opens `path`.
    pub(super) unsafe fn opens(self, path: Text, flags: c_int) {
        if flags & libc::O_CREAT != 0 {
            // SAFETY: see `Effects`.
            unsafe { self.changes(path) };
        }
    }

    /// Follows it. A call that makes the file if need be does not tell whether it was there.
    pub(super) unsafe fn tried(self, path: Text, flags: c_int) {
        if flags & (libc::O_CREAT | libc::O_EXCL) != libc::O_CREAT {
            // SAFETY: see `Effects`.
            unsafe { self.finds(path) };
        }
    }

    /// A file's lock is passed on through its contents.
    fn locks(self, file: c_int, unlocks: bool) {
        if unlocks {
            self.sends(file);
        } else {
            self.uses(file);
        }
    }

    /// Comes before `fcntl`. Programs try the commands on a descriptor's flags on every number, to
    /// find those that are open.
    unsafe fn controls(self, file: c_int, command: c_int, lock: *const libc::flock) {
        match command {
            libc::F_GETFD | libc::F_SETFD => return,
            libc::F_GETLK | libc::F_OFD_GETLK => self.set(lock),
            libc::F_SETLK | libc::F_SETLKW | libc::F_OFD_SETLK | libc::F_OFD_SETLKW => {
                self.get(lock)
            }
            _ => {}
        }
        // SAFETY: see `Effects`.
        self.locks(
            file,
            unsafe { lock_type(command, lock) } == Some(libc::F_UNLCK),
        );
    }
}

/// The type of the lock that `command` sets, if it is of the kind that keeps out other threads.
///
/// # Safety
///
/// `lock` is the argument that `fcntl` was given.
unsafe fn lock_type(command: c_int, lock: *const libc::flock) -> Option<c_int> {
    let lock = matches!(command, libc::F_OFD_SETLK | libc::F_OFD_SETLKW).then_some(lock)?;
    // SAFETY: the caller's promise.
    Some(unsafe { lock.as_ref() }?.l_type.into())
}

table! { result;
    open open64 __open_2 __open64_2 shm_open mq_open(path: Text, flags: c_int) -> c_int
        [opens(path, flags)] ok [opened(result)] then [tried(path, flags)];
    openat openat64 __openat_2 __openat64_2(folder: c_int, path: Text, flags: c_int) -> c_int
        [uses(folder) opens(path, flags)] ok [opened(result)] then [tried(path, flags)];
    creat creat64(path: Text) -> c_int [changes(path)] ok [opened(result)];
    mkstemp mkstemp64 mkostemp mkostemp64 mkstemps mkstemps64 mkostemps mkostemps64(template: Text) -> c_int
        [new_text(template)] ok [opened(result)];
    memfd_create(name: Text) -> c_int [text(name)] ok [opened(result)];
    posix_openpt() -> c_int [] ok [opened(result)];
    pipe pipe2(ends: *const [c_int; 2]) -> c_int [] ok [opened_both(ends)];

    eventfd epoll_create epoll_create1 timerfd_create inotify_init inotify_init1() -> c_int [] ok [opened_event(result)];
    inotify_add_watch(watcher: c_int, path: Text) [text(path) sends(watcher)];
    inotify_rm_watch(watcher: c_int) [sends(watcher)];
    signalfd(old: c_int, signals: *const u64) -> c_int
        [get(signals) uses(old)] if result >= 0 && old == -1 => [made(result, Some(Route::of_signals()))];

    dup(original: c_int) -> c_int [uses(original)] ok [copied(original, result, false)];
    dup2 dup3(original: c_int, copy: c_int) -> c_int
        [uses(original) replaces(copy) -> was_open] ok [copied(original, copy, was_open)];
    fcntl fcntl64(file: c_int, command: c_int, lock: *const libc::flock) -> c_int [controls(file, command, lock)]
        if result >= 0 && matches!(command, libc::F_DUPFD | libc::F_DUPFD_CLOEXEC) => [copied(file, result, false)]
        if result >= 0 && lock_type(command, lock).is_some_and(|it| it != libc::F_UNLCK) => [received(file)];
    flock(file: c_int, operation: c_int) -> c_int [locks(file, operation & libc::LOCK_UN != 0)]
        if result == 0 && operation & libc::LOCK_UN == 0 => [received(file)];
    ioctl(file: c_int, request: c_uint, value: *const c_int) -> c_int [uses(file)]
        if result == 0 && request == libc::FIONREAD as c_uint => [received(file) set(value)]
        if result == 0 && request == libc::FIONBIO as c_uint => [get(value)]
        if result == 0 && request == libc::TIOCGWINSZ as c_uint => [set(value.cast::<libc::winsize>())];

    close __close mq_close(descriptor: c_int) [closes(descriptor)];
    closefrom(first: c_int) [closes_range(first.max(0) as c_uint, c_uint::MAX)];
}

intercept! { call, real;
    /// With a flag it closes nothing for the other threads.
    fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int {
        if flags == 0 {
            Effects(call).closes_range(first, last);
        }
        real(first, last, flags)
    }
}

/// Comes before a system call that the program makes by its number.
#[inline]
pub(super) fn before_system_call(number: std::ffi::c_long, first: usize, second: usize) {
    let [first, second] = [first, second].map(|it| (it as c_uint).try_into().unwrap_or(c_int::MAX));
    match number {
        libc::SYS_close => descriptors::lose(first..=first),
        libc::SYS_dup2 | libc::SYS_dup3 => descriptors::lose(second..=second),
        libc::SYS_close_range => descriptors::lose(first..=second),
        _ => {}
    }
}
