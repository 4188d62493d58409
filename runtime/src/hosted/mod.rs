//! The start of the shared runtime: being preloaded into a plain program, and waking when instrumented
//! code arrives. The gates that the toolchain's build writes call these functions.
//!
//! A sleeping runtime must not use its thread-local words, and so takes no lock and allocates nothing.

mod cxx;
mod unwinder;
mod withdrawal;

use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering;

use racewarden_services::{entry, explore, instrumented, lifecycle, signals, sink};
use racewarden_sys::arch::relocation::relocate_thread_words;
use racewarden_sys::arch::tls;
use racewarden_sys::fatal::UNCHECKED_STATUS;
use racewarden_sys::spin::Backoff;
use racewarden_sys::warning::Warning;
use racewarden_sys::{host, os, real};

use crate::fork;
use crate::intercept::asleep;
use crate::process::{self, Strings};

/// What the build knows of the library.
#[repr(C)]
struct Image {
    /// See [`relocate_thread_words`].
    places: *const i32,
    place_count: usize,
    /// The interceptors that are not exported, in order of their names.
    unexported: *const cxx::Interceptor,
    unexported_count: usize,
}

unsafe extern "C" {
    static environ: Strings;
}

/// Ends a process in which the runtime cannot wake.
fn refuse(message: &str) -> ! {
    ["racewarden: error: ", message, "\n"]
        .into_iter()
        .for_each(os::print);
    os::exit(UNCHECKED_STATUS)
}

impl Image {
    /// # Safety
    ///
    /// This is the first call, and `distance` is that of the library's thread-local block.
    unsafe fn relocate(&self, distance: i32) {
        // SAFETY: the build has made the list. Until now no thread could run those instructions.
        let outcome = unsafe {
            let places = std::slice::from_raw_parts(self.places, self.place_count);
            relocate_thread_words(places, distance)
        };
        if outcome.is_err() {
            refuse(
                "the system does not let the shared runtime relocate its code; link the program \
                 with `racewarden cc`",
            );
        }
    }
}

/// Runs before the constructors of the program and of every other library.
#[unsafe(export_name = "__racewarden_shared_loaded")]
unsafe extern "C" fn loaded(
    _: c_int,
    _: Strings,
    variables: Strings,
    image: &Image,
    distance: i32,
) {
    real::note_libraries();
    if host::STATE.load(Ordering::Relaxed) == host::ASLEEP && real::has_rival() {
        host::STATE.store(host::BARRED, Ordering::Relaxed);
        // SAFETY: a barred runtime never wakes, and the loader passes the environment.
        unsafe {
            image.relocate(distance);
            withdrawal::start_again(variables);
        }
    } else if real::is_in_executable(c"__tsan_init") {
        // Its runtime may be too old to know of this one.
        host::STATE.store(host::BARRED, Ordering::Relaxed);
    } else if real::has_glibc() {
        // These must be first in their lists, so they cannot wait until the runtime wakes.
        process::register_handlers(at_exit, [before_fork, in_parent, in_child]);
    }
}

/// Comes before the first call of a hook.
#[unsafe(export_name = "__racewarden_shared_wake")]
unsafe extern "C" fn wake(image: &Image, distance: i32) {
    let mut backoff = Backoff::default();
    loop {
        let (from, to) = (host::ASLEEP, host::WAKING);
        match (host::STATE).compare_exchange(from, to, Ordering::Acquire, Ordering::Acquire) {
            Ok(_) => break,
            Err(host::AWAKE) => return,
            Err(host::WAKING) => backoff.wait(),
            Err(_) => refuse(
                "the program has a runtime that its instrumented libraries cannot see; its link \
                 must not make the `__tsan_` symbols local",
            ),
        }
    }
    if !real::has_glibc() || !real::Real::new("pthread_create\0").exists() {
        refuse("an instrumented library needs a program that starts with glibc and its threads");
    }
    let mut has_other_threads = None;
    // SAFETY: only one thread gets here, and the C library has been started.
    os::keeping_errno(|| unsafe {
        image.relocate(distance);
        if !unwinder::bind() {
            refuse("an instrumented library needs libgcc_s.so.1, which cannot be loaded");
        }
        process::start_checking(environ, || {
            lifecycle::host::adopt();
            has_other_threads = entry::try_with(|_| lifecycle::host::has_other_threads());
            signals::actions::adopt_all();
        });
    });
    if explore::is_on() && has_other_threads == Some(true) {
        entry::try_with(|_| instrumented::hook_ran());
        sink::fatal(
            "the program started threads before it loaded instrumented code, so its schedules \
             cannot be explored",
        );
    }
    if asleep::opening_flags() & libc::RTLD_DEEPBIND != 0 {
        entry::try_with(|_| Warning::DeepBind.raise());
    }
    host::STATE.store(host::AWAKE, Ordering::Release);
    crate::sanitizer_api::hooks::started();
}

/// Comes before each `__tsan_init`.
#[unsafe(export_name = "__racewarden_shared_constructs")]
unsafe extern "C" fn constructs(image: &Image, distance: i32) {
    // SAFETY: the build has made the image, and its list.
    let unexported = unsafe {
        wake(image, distance);
        std::slice::from_raw_parts(image.unexported, image.unexported_count)
    };
    entry::try_with(|_| os::keeping_errno(|| cxx::catch_up(unexported)));
}

extern "C" fn at_exit(nothing: *mut c_void) {
    if host::is_awake() {
        process::at_exit(nothing);
    }
}

extern "C" fn before_fork() {
    // The thread may have no state yet, and gets it here.
    if host::is_awake() && entry::try_with(|_| ()).is_some() {
        fork::before_fork();
    }
}

/// The runtime may have woken since `before_fork`.
fn is_forking() -> bool {
    host::is_awake() && tls::forking::get() != 0
}

extern "C" fn in_parent() {
    if is_forking() {
        fork::in_parent();
    }
}

extern "C" fn in_child() {
    if is_forking() {
        fork::in_child();
    }
}
