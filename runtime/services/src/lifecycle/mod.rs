//! Threads that are created, named, joined and detached, and that end.

pub mod fiber;
pub mod host;
pub mod vfork;

use std::ffi::c_void;
use std::sync::atomic::Ordering;

use libc::pthread_t;
use racewarden_detect::ignore::{self, Ignored};
use racewarden_detect::problem::Held;
use racewarden_detect::registry::REGISTRY;
use racewarden_detect::thread::{Fast, ThreadNumber};
use racewarden_detect::{aliases, life, locks};
use racewarden_store::stacks::Site;
use racewarden_sys::fatal::fatal;
use racewarden_sys::signals::with_signals_blocked;
use racewarden_sys::spin::Backoff;
use racewarden_sys::{modules, os};

use crate::entry::arrival::{self, own_stack};
use crate::state::{self, Thread};
use crate::threads::{self, Launch, RUNNING, THREADS, ThreadRecord};
use crate::wait::Wait;
use crate::{recorder, report, unwind, watchdog};

pub use crate::entry::arrival::{call_at_exit, notifications};

/// Has each thread that ends call `destructor`, with the number of rounds of destructors that are left.
pub fn watch_exits(destructor: unsafe extern "C" fn(*mut c_void)) {
    let mut key = 0;
    // SAFETY: `key` is writable.
    if unsafe { libc::pthread_key_create(&mut key, Some(destructor)) } != 0 {
        fatal("cannot make a thread-specific key");
    }
    arrival::EXIT_KEY.store(key, Ordering::Relaxed);
}

/// Gives the main thread its state. `stack_top` lies above all its frames.
pub fn adopt_main(stack_top: usize) {
    // Asking glibc would read /proc. The kernel maps nothing else this close below.
    let limit = rustix::process::getrlimit(rustix::process::Resource::Stack).current;
    let size = limit
        .unwrap_or(u64::MAX)
        .min(arrival::MOST_STACK_BYTES as u64) as usize;
    arrival::arrive_unannounced(false, || stack_top.saturating_sub(size)..stack_top);
    arrival::STARTED.store(true, Ordering::Release);
}

/// The state of a thread or fiber that `creator` starts at `site`.
///
/// # Safety
///
/// `handle_slot` is null, or can be written until the thread has its handle.
unsafe fn spawn(
    creator: &mut Thread,
    site: Site,
    detached: bool,
    handle_slot: *mut pthread_t,
) -> Launch {
    threads::reap_detached(creator);
    let stack = creator.stack_id(site);
    let origin = Some((creator.number(), stack));
    // SAFETY: the caller's promise.
    unsafe { threads::add(life::spawn(creator, stack), origin, detached, handle_slot) }
}

/// Comes before a thread is created.
///
/// # Safety
///
/// `handle_slot` can be written until the creation returns or the thread's routine begins.
pub unsafe fn launch(
    creator: &mut Thread,
    site: Site,
    detached: bool,
    handle_slot: *mut pthread_t,
) -> Launch {
    RUNNING.fetch_add(1, Ordering::Relaxed);
    // SAFETY: the caller's promise.
    let launch = unsafe { spawn(creator, site, detached, handle_slot) };
    if !modules::is_in_executable(site.pc)
        && let Some(stack) = unwind::own_stack(&creator.stack_id(site).frames())
        && let Some((info, _)) = THREADS.lock().named(launch.number)
    {
        info.unwound_origin.get_or_init(|| stack);
    }
    launch
}

/// Called by the creator, once the thread exists.
pub fn launched(launch: Launch, handle: pthread_t) {
    THREADS.lock().set_handle(launch.number, handle);
}

/// # Safety
///
/// No thread was created.
pub unsafe fn launch_failed(creator: &mut Thread, launch: Launch) {
    // SAFETY: the thread never ran.
    unsafe { threads::reap(creator, launch.number, |_, _| {}) };
    watchdog::thread_ended();
}

/// # Safety
///
/// Called by the new thread, before its routine.
pub unsafe fn arrive(launch: Launch) {
    // SAFETY: the caller's promise.
    unsafe { arrival::arrive(launch, own_stack) };
}

/// Gives a signal handler its thread's state, if the signal came before the thread had taken it.
pub(crate) fn find_own_state() {
    vfork::resume_parent();
    if Fast::current().is_some() || state::is_vfork_child() {
        return;
    }
    with_signals_blocked(|| {
        // Its creator may not know its handle yet.
        let (last, mut backoff) = (
            THREADS.lock().records.keys().next_back().copied(),
            Backoff::default(),
        );
        let is_unnamed =
            |record: &ThreadRecord| record.handle.is_none() && !record.handle_slot.is_null();
        loop {
            let table = THREADS.lock();
            // SAFETY: `pthread_self` has no precondition.
            let own = table
                .number(unsafe { libc::pthread_self() })
                .and_then(|it| table.records.get(&it));
            let launch = own
                .filter(|record| !record.has_arrived)
                .map(ThreadRecord::launch);
            let may_come = table
                .records
                .range(..=last.unwrap_or(0))
                .any(|(_, record)| is_unnamed(record));
            drop(table);
            match launch {
                // SAFETY: the launch has this thread's handle, and the thread has no state yet.
                Some(launch) => return unsafe { arrive(launch) },
                None if may_come => backoff.wait(),
                None => return,
            }
        }
    });
}

pub fn set_name(number: ThreadNumber, name: &str) {
    if THREADS.lock().set_name(number, name) {
        recorder::thread_name(number, name);
    }
}

/// # Safety
///
/// A join of the thread has succeeded.
pub unsafe fn joined(joiner: &mut Thread, number: ThreadNumber) {
    // SAFETY: a thread that has been joined runs no more.
    unsafe { threads::reap(joiner, number, life::join) };
    let table = THREADS.lock();
    if table.records.len() == 1 {
        REGISTRY
            .lock()
            .forget_histories_before(joiner.state().clock());
    }
}

pub fn detached(number: ThreadNumber) {
    THREADS
        .lock()
        .change(number, |record| record.detached = true);
}

/// The calling thread has run all the program's destructors.
pub fn thread_ends() {
    crate::entry::try_enter(|entered| {
        check_regions(entered.thread());
        locks::abandon_all(entered.thread());
        // Once it is marked as exiting, the process may end without waiting for its findings.
        entered.catch_up();
        let thread = entered.thread();
        THREADS.lock().change(thread.number(), |record| {
            record.exiting = Some(os::kernel_id())
        });
        if watchdog::thread_ended() {
            // The exit handlers will run on this thread, once every other has ended.
            life::outlive_all(thread);
        }
    });
}

/// The thread, or the process, ends. A region that is still open was most likely meant to end.
pub fn check_regions(thread: &mut Thread) {
    let Some(since) = ignore::open_since(thread) else {
        return;
    };
    let what = match [Ignored::Accesses, Ignored::Synchronisation]
        .map(|what| ignore::is_in(thread, what))
    {
        [_, false] => "its memory accesses",
        [false, _] => "its synchronisation",
        _ => "its memory accesses and its synchronisation",
    };
    let given = THREADS
        .lock()
        .named(thread.number())
        .and_then(|it| it.1.clone());
    let name = given.unwrap_or_else(|| match thread.number() {
        0 => "main".into(),
        number => format!("T{number}"),
    });
    let place = report::frames_of(&[since as u64])
        .first()
        .map(report::describe);
    report::warn(&format!(
        "thread `{name}` ended inside a region that ignores {what}, so the check is not \
         complete from where that began, in {}",
        place.as_deref().unwrap_or("unknown code")
    ));
}

/// Reports the threads that have ended and that nobody has joined, is joining or has detached.
pub fn report_leaks() {
    let is_joining =
        |number| move |other: &crate::wait::Blocked| other.state.wait == Wait::Join(number);
    let (blocked, table) = (threads::blocked(), THREADS.lock());
    let leaked = table
        .records
        .values()
        .filter(|it| !it.detached && it.exiting.is_some());
    let leaked: Vec<_> = leaked
        .filter_map(|it| Some((it.info.number, it.info.origin?.1)))
        .collect();
    drop(table);
    for (number, started_at) in leaked {
        if !blocked.iter().any(is_joining(number)) {
            report::thread_leak(number, started_at);
        }
    }
}

/// In the child of a fork, all that the other threads did is past. The child has a copy of each lock
/// that its parent holds, but for those in shared memory.
pub fn forked(survivor: &mut Thread) {
    THREADS.lock().keep_only(survivor.number());
    life::outlive_all(survivor);
    arrival::note_kernel_id(survivor);
    let mut shared = Vec::new();
    if !survivor.state().held().is_empty() {
        with_signals_blocked(|| shared = modules::shared_memory().unwrap_or_default());
    }
    let is_shared = |held: &Held| {
        let key = held.site.address;
        aliases::is_home(key) || shared.iter().any(|bytes| bytes.contains(&key))
    };
    while let Some(index) = survivor.state().held().position(is_shared) {
        locks::give_up(survivor, index);
    }
}
