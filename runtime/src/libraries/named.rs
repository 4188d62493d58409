//! `--sync-library`: crossing the boundary of a named library orders threads.
//!
//! A thread releases to the library when it calls one of its functions or returns from a callback, and
//! acquires when the function returns or the callback begins.
//!
//! A callback is an instrumented function whose caller is the library. Only the hooks for entering and
//! leaving a function can tell, so under this option they are replaced, and otherwise pay nothing.

use racewarden_detect::sync;
use racewarden_detect::thread::Fast;
use racewarden_services::named::{self, Named};
use racewarden_services::state::Thread;
use racewarden_services::{binding, entry, explore};
use racewarden_sys::arch::passage::{self, Passage};
use racewarden_sys::arch::thunks::Target;
use racewarden_sys::warning::Warning;
use racewarden_sys::{options, passage_routine, redirect};

use crate::abi;

/// Called once, in the runtime, before any instrumented code has run.
pub(super) fn start() {
    if options::get().sync_libraries.is_empty() {
        return;
    }
    passage::prepare();
    named::declare(pass as *const () as usize);
    binding::announce_names();
    let hooks = [
        (
            abi::__tsan_func_entry as *const (),
            enter_function as *const (),
        ),
        (
            abi::__tsan_func_exit as *const (),
            leave_function as *const (),
        ),
    ];
    for (hook, replacement) in hooks {
        // SAFETY: nothing is running the hook, and its replacement has the same signature.
        if !unsafe { redirect::replace(hook as usize, replacement as usize) } {
            Warning::LibraryNotBound.raise();
        }
    }
}

/// A call of one of a named library's functions.
#[repr(C)]
struct Visit {
    passage: Passage,
    library: &'static Named,
    /// Of the thread's calls, before this one.
    depth: u32,
}

passage_routine!(pass, before);

extern "C" fn before(target: &Target, caller: usize) -> *const Target {
    // SAFETY: the thunks for this routine are made with that context.
    let library = unsafe { &*(target.context as *const Named) };
    if named::at(caller).is_some_and(|it| std::ptr::eq(it, library)) {
        return target;
    }
    explore::write_point();
    let visit = entry::try_with(|thread| {
        sync::release(thread, library.key());
        let calls = thread.fast().changing_calls();
        let visit = Box::new(Visit {
            passage: Passage::new(target.real, returned),
            library,
            depth: calls.depth() as u32,
        });
        for pc in [caller, target.real + 1, passage::marker()] {
            calls.push(pc);
        }
        Box::into_raw(visit).cast::<Passage>()
    });
    visit.map_or(target, |passage| {
        // SAFETY: it is in a box, and `returned` keeps the promise.
        unsafe { (*passage).watch(unwound) };
        Passage::steps(passage)
    })
}

impl Visit {
    fn end(&self, thread: &mut Thread) {
        thread.fast().changing_calls().jump_to(self.depth);
        sync::acquire(thread, self.library.key());
    }
}

unsafe extern "C" fn returned(passage: *mut Passage) {
    // SAFETY: `before` leaked it as the start of a visit, and nothing uses it after this.
    unsafe {
        (*passage).returned();
        entry::try_with(|thread| Box::from_raw(passage.cast::<Visit>()).end(thread));
    }
}

unsafe fn unwound(passage: usize) {
    entry::try_with(|thread| {
        // SAFETY: `before` leaked it as the start of a visit, which now never returns.
        let visit = unsafe { Box::from_raw(passage as *mut Visit) };
        visit.end(thread);
        thread.unwound_call = Some(visit);
    });
}

/// The named library that has called the innermost function.
#[inline(always)]
fn calling_library() -> Option<&'static Named> {
    let fast = Fast::current()?;
    named::at(fast.calls().marks().next()?.pc()).or_else(|| named::entered(fast, 1))
}

/// A signal handler is no callback, wherever its thread was.
#[cold]
fn crosses(library: &Named, step: fn(&mut racewarden_detect::thread::Thread, usize)) {
    entry::try_with(|thread| {
        if thread.handling == 0 {
            step(thread, library.key());
        }
    });
}

extern "C" fn enter_function(caller: usize) {
    abi::enter_function(caller);
    if let Some(library) = calling_library() {
        crosses(library, sync::acquire);
    }
}

extern "C" fn leave_function() {
    if let Some(library) = calling_library() {
        crosses(library, sync::release);
    }
    abi::leave_function();
}
