//! The start of the process, its forks and its end.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::null_mut;

use racewarden_report::journal;
use racewarden_services::lifecycle::{self, fiber};
use racewarden_services::{ending, entry, explore, recorder, signals, sink};
use racewarden_store::shadow;
use racewarden_sys::signals::{snapshot_signal, with_signals_blocked};
use racewarden_sys::{arch, modules, os, real};

use crate::fork::{before_fork, in_child, in_parent};
use crate::{ancestors, libraries, options, sanitizer_api};

pub(crate) type Strings = *const *const c_char;

/// Runs before the constructors of the program and of every library.
#[used]
#[cfg_attr(not(test), unsafe(link_section = ".preinit_array"))]
static START: unsafe extern "C" fn(c_int, Strings, Strings) = start;

unsafe extern "C" {
    fn fcloseall() -> c_int;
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
    register_handlers(at_exit, [before_fork, in_parent, in_child]);
    let adopt = || {
        lifecycle::adopt_main(arguments as usize);
        signals::crash::install();
    };
    // SAFETY: the loader passes the environment; the C library does not have it yet.
    unsafe { start_checking(environment, adopt) };
    sanitizer_api::hooks::started();
}

/// Being first in both lists, these run after the program's exit handlers, and closest to a fork.
pub(crate) fn register_handlers(
    at_exit: extern "C" fn(*mut c_void),
    [prepare, parent, child]: [extern "C" fn(); 3],
) {
    // SAFETY: the handlers take what they are given, and belong to no module that can be unloaded.
    unsafe {
        __cxa_atexit(at_exit, null_mut(), null_mut());
        __register_atfork(prepare, parent, child, null_mut());
    }
}

/// `adopt` gives the calling thread its state, and takes over the signals.
///
/// # Safety
///
/// `environment` is null, or a list of C strings that ends in null.
pub(crate) unsafe fn start_checking(environment: Strings, adopt: impl FnOnce()) {
    if let Some(avx2) = arch::lanes::Avx2::detect() {
        shadow::use_avx2(avx2);
    }
    modules::find_c_library();
    shadow::constants::declare(modules::read_only_pages());
    let own = |name: &str| {
        // SAFETY: the caller's promise.
        unsafe { entries(environment) }.find_map(|entry| {
            entry
                .to_bytes()
                .strip_prefix(name.as_bytes())?
                .strip_prefix(b"=")
        })
    };
    let mut inherited = ancestors::Variables::default();
    if own(journal::DIR_VARIABLE).is_none() {
        with_signals_blocked(|| inherited = ancestors::variables_of_run().unwrap_or_default());
    }
    let variable = |name: &str| own(name).or_else(|| inherited.get(name));
    sink::start(variable(journal::DIR_VARIABLE).filter(|folder| !folder.is_empty()));
    refuse_second_detector();
    with_signals_blocked(|| options::load(variable));
    recorder::start(variable);
    lifecycle::watch_exits(at_thread_exit);
    adopt();
    libraries::start();
    explore::start(variable);
    if snapshot_signal().is_some() {
        entry::try_with(|_| signals::snapshot::install());
    }
}

/// ThreadSanitizer's runtime would start itself beside this one, and the two would hang.
fn refuse_second_detector() {
    if let Some(name) = modules::find_named(&["libtsan.so", "libclang_rt.tsan"]) {
        sink::fatal(&format!(
            "the program has loaded ThreadSanitizer's runtime, {name}, beside Racewarden's; take \
             `-ltsan` and `-fsanitize=thread` out of the links that Racewarden does not make"
        ));
    }
}

/// # Safety
///
/// `environment` is null, or a list of C strings that ends in null.
pub(crate) unsafe fn entries<'a>(environment: Strings) -> impl Iterator<Item = &'a CStr> {
    // SAFETY: the caller's promise, and the walk stops at the null.
    (0..).map_while(move |index| unsafe {
        let entry = *environment.as_ref().map(|_| environment.add(index))?;
        (!entry.is_null()).then(|| CStr::from_ptr(entry))
    })
}

/// The destructor of the runtime's thread-specific key. It waits for the last of its `rounds`, so that
/// the program's destructors come first.
unsafe extern "C" fn at_thread_exit(rounds: *mut c_void) {
    if rounds as usize > 1 {
        return lifecycle::call_at_exit(rounds as usize - 1);
    }
    fiber::go_home();
    explore::write_point();
    lifecycle::thread_ends();
    if explore::is_on() {
        explore::thread_ends();
    }
}

pub(crate) extern "C" fn at_exit(_: *mut c_void) {
    entry::try_with(lifecycle::check_regions);
    entry::try_with(|_| lifecycle::report_leaks());
    ending::await_other_threads();
    if let Some(status) = ending::conclude() {
        // SAFETY: this is what `exit` was about to do. Unlike `fflush`, it does not wait for a thread
        // that is blocked on a stream.
        unsafe { fcloseall() };
        os::exit(status);
    }
}
