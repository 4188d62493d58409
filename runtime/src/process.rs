//! The start of the process, its forks and its end.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::null_mut;

use racewarden_report::journal;

use crate::sys::lock::ForkLock;
use crate::sys::{self, alloc, latch, modules, real};
use crate::thread::{self, Thread};
use crate::{
    arch, explore, heap, interface, locks, options, report, shadow, signals, stacks, watch,
};

type Strings = *const *const c_char;

/// Runs before the constructors of the program and of every library.
#[used]
#[cfg_attr(not(test), unsafe(link_section = ".preinit_array"))]
static START: unsafe extern "C" fn(c_int, Strings, Strings) = start;

unsafe extern "C" {
    fn fcloseall() -> c_int;
    fn _IO_list_lock();
    fn _IO_list_unlock();
    fn _IO_list_resetlock();
    fn __cxa_atexit(
        handler: extern "C" fn(*mut c_void),
        data: *mut c_void,
        module: *mut c_void,
    ) -> c_int;
    fn __register_atfork(
        prepare: extern "C" fn(),
        parent: extern "C" fn(),
        child: extern "C" fn(),
        module: *mut c_void,
    ) -> c_int;
}

unsafe extern "C" fn start(_count: c_int, arguments: Strings, environment: Strings) {
    real::note_libraries();
    arch::runs::choose();
    modules::find_c_library();
    shadow::constants::declare(modules::read_only_pages());
    // SAFETY: the loader passes the environment; the C library does not have it yet.
    let variable = |name: &str| unsafe { variable(environment, name) };
    report::start(variable(journal::DIR_VARIABLE).filter(|folder| !folder.is_empty()));
    report::unobserved(|| options::load(variable));
    crate::record::start(variable);
    // Being first in both lists, these run after the program's exit handlers, and closest to a fork.
    // SAFETY: the handlers take what they are given, and belong to no module that can be unloaded.
    unsafe {
        __cxa_atexit(at_exit, null_mut(), null_mut());
        __register_atfork(before_fork, in_parent, in_child, null_mut());
    }
    thread::adopt_main(arguments as usize);
    signals::crash::install();
    explore::start(variable);
    if options::get().snapshot_signal {
        Thread::try_with(|_| watch::take_snapshots());
    }
    interface::hooks::started();
}

/// # Safety
///
/// `environment` is a list of C strings that ends in null.
unsafe fn variable<'a>(environment: Strings, name: &str) -> Option<&'a [u8]> {
    // SAFETY: the caller's promise, and the walk stops at the null.
    let entries = (0..).map(|index| unsafe { *environment.add(index) });
    entries
        .take_while(|entry| !entry.is_null())
        .find_map(|entry| {
            // SAFETY: the caller's promise.
            let entry = unsafe { CStr::from_ptr(entry) }.to_bytes();
            entry.strip_prefix(name.as_bytes())?.strip_prefix(b"=")
        })
}

extern "C" fn at_exit(_: *mut c_void) {
    Thread::try_with(Thread::check_regions);
    Thread::try_with(|_| thread::report_leaks());
    if let Some(status) = report::conclude() {
        // SAFETY: this is what `exit` was about to do. Unlike `fflush`, it does not wait for a thread
        // that is blocked on a stream.
        unsafe { fcloseall() };
        sys::exit(status);
    }
}

/// Every global lock, in the order in which they nest.
static LOCKS: [&dyn ForkLock; 19] = [
    &locks::GRAPH,
    &locks::frames::CATALOGUE,
    &report::REPORTER,
    &thread::REGISTRY,
    &report::OUTLET,
    &sys::unloaded::UNLOADED,
    &explore::SCHEDULER,
    &crate::record::TAPE,
    &stacks::DEPOT,
    &heap::LARGE,
    &heap::CENTRAL,
    &shadow::DISCIPLINE_POOL,
    &shadow::LIST_POOL,
    &shadow::OBJECT_POOL,
    &shadow::benign::RANGES,
    &crate::descriptors::sets::SETS,
    &crate::record::QUEUE,
    &sys::walks::WALKS,
    &alloc::ARENA,
];

/// Whether each global lock is soon seen free, which shows that the caller has none of them.
pub(crate) fn locks_come_free() -> bool {
    LOCKS.iter().all(|lock| {
        let mut backoff = latch::Backoff::default();
        while lock.is_held() && !backoff.is_hopeless() {
            backoff.wait();
        }
        !backoff.is_hopeless()
    })
}

/// Runs a `fork` that the C library calls no handlers for.
pub(crate) fn forking<T: Default + PartialEq>(fork: impl FnOnce() -> T) -> T {
    before_fork();
    let child = fork();
    if child == T::default() {
        in_child();
    } else {
        in_parent();
    }
    child
}

pub(crate) extern "C" fn before_fork() {
    // glibc takes this lock next, and a thread may allocate while it has it.
    // SAFETY: the lock is recursive, and both other handlers let go of it.
    unsafe { _IO_list_lock() };
    Thread::start_forking(|| LOCKS.iter().for_each(|lock| lock.hold()));
}

pub(crate) extern "C" fn in_parent() {
    // SAFETY: `before_fork` took the lock.
    unsafe { _IO_list_unlock() };
    after_fork(|_| {});
}

pub(crate) extern "C" fn in_child() {
    // SAFETY: this is the only thread. glibc resets the lock too, if there had been others.
    unsafe { _IO_list_resetlock() };
    latch::free_all();
    after_fork(|survivor| {
        crate::record::forked(survivor);
        thread::forked(survivor);
        report::forked();
        explore::forked();
        watch::forked();
        signals::drop_deferred();
    });
}

fn after_fork(then: impl FnOnce(&mut Thread)) {
    Thread::finish_forking(|thread| {
        // SAFETY: the thread is forking, so `before_fork` took the locks.
        LOCKS.iter().rev().for_each(|lock| unsafe { lock.let_go() });
        then(thread);
    });
}
