//! One-time initialisation. The end of each attempt, even one that throws, happens before the
//! next attempt and before every later call returns (C++20 [thread.once.callonce], [stmt.dcl]).

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicU32, Ordering};

use racewarden_detect::sync;
use racewarden_services::blocking::{self, blocked_on};
use racewarden_services::explore;
use racewarden_services::wait::Wait;
use racewarden_sys::arch::frames::on_unwind;
use racewarden_sys::arch::tls;
use racewarden_sys::lock;

use super::Call;

type Routine = extern "C" fn();

#[derive(Clone, Copy)]
struct Attempt {
    call: Call,
    control: usize,
    routine: Routine,
}

impl Call {
    fn once(
        self,
        control: *mut c_void,
        routine: Routine,
        mut real: impl FnMut(Routine) -> c_int,
    ) -> c_int {
        let attempt = Attempt {
            call: self,
            control: control as usize,
            routine,
        };
        explore::read_point();
        tls::once::set(&raw const attempt as usize);
        const IN_PROGRESS: u32 = 1;
        // SAFETY: a once control is an `int`, of which glibc sets this bit while a routine runs.
        let state = unsafe { AtomicU32::from_ptr(control.cast()) };
        let is_in_progress = || state.load(Ordering::Relaxed) & IN_PROGRESS != 0;
        let status = if is_in_progress() {
            let wait = || {
                explore::await_once(attempt.control, is_in_progress);
                real(attempt_once)
            };
            blocked_on(self.site, false, |_| Wait::Futex(attempt.control), wait)
        } else {
            real(attempt_once)
        };
        self.with_thread(|thread, _| sync::acquire(thread, attempt.control));
        status
    }
}

extern "C" fn attempt_once() {
    // SAFETY: the library calls this straight from `Call::once`, which has set the word.
    let Attempt {
        call,
        control,
        routine,
    } = unsafe { *(tls::once::get() as *const Attempt) };
    call.with_thread(|thread, _| {
        blocking::withdraw(thread);
        sync::acquire(thread, control);
        thread.fast().changing_calls().push(call.site.pc);
    });
    let end = || {
        call.with_thread(|thread, _| {
            thread.fast().changing_calls().pop();
            sync::release(thread, control);
        });
        explore::notify(control, usize::MAX);
    };
    on_unwind(end, || {
        routine();
        0
    });
    end();
}

// The states of a static's guard. The compiler's own test is whether the first byte is zero. They are
// libstdc++'s too, whose own functions a plain library in a host still calls.
const UNTRIED: u32 = 0;
const DONE: u32 = 1;
const RUNNING: u32 = 1 << 8;
const AWAITED: u32 = RUNNING | 1 << 16;

impl Call {
    /// Tells whether the caller must initialise.
    fn enters_guard(self, guard: &AtomicU32) -> bool {
        explore::read_point();
        let must_initialise = loop {
            match guard.compare_exchange(UNTRIED, RUNNING, Ordering::Acquire, Ordering::Acquire) {
                Ok(_) => break true,
                Err(state) if state & DONE != 0 => break false,
                Err(_) => {
                    let _ = guard.compare_exchange(
                        RUNNING,
                        AWAITED,
                        Ordering::Relaxed,
                        Ordering::Relaxed,
                    );
                    blocked_on(
                        self.site,
                        false,
                        |_| Wait::Futex(guard.as_ptr() as usize),
                        || {
                            let is_awaited = || guard.load(Ordering::Relaxed) == AWAITED;
                            explore::await_notice(guard.as_ptr() as usize, is_awaited);
                            lock::sleep_publicly_while(guard, AWAITED);
                            0
                        },
                    );
                }
            }
        };
        self.with_thread(|thread, _| sync::acquire(thread, guard.as_ptr() as usize));
        must_initialise
    }

    fn leaves_guard(self, guard: &AtomicU32, state: u32) {
        explore::write_point();
        self.with_thread(|thread, _| sync::release(thread, guard.as_ptr() as usize));
        if guard.swap(state, Ordering::Release) == AWAITED {
            lock::wake_publicly(guard);
            explore::notify(guard.as_ptr() as usize, usize::MAX);
        }
    }
}

intercept! { call, real;
    fn pthread_once(control: *mut c_void, routine: Routine) -> c_int {
        call.once(control, routine, |attempt| real(control, attempt))
    }

    fn call_once(control: *mut c_void, routine: Routine) {
        call.once(control, routine, |attempt| {
            real(control, attempt);
            0
        });
    }

    /// The guards do without the real functions, which a static C++ library does not export.
    fn __cxa_guard_acquire(guard: &AtomicU32) -> c_int {
        c_int::from(call.enters_guard(guard))
    }

    /// libc++'s `call_once`, which would set its flag unseen. The flag's low half serves as a guard, and the
    /// header's own test is whether both are all ones.
    fn _ZNSt3__111__call_onceERVmPvPFvS2_E(flag: &[AtomicU32; 2], argument: usize, routine: extern "C" fn(usize)) {
        let [guard, high] = flag;
        if call.enters_guard(guard) {
            let returned = || _ = call.with_thread(|thread, _| thread.fast().changing_calls().pop());
            call.with_thread(|thread, site| thread.fast().changing_calls().push(site.pc));
            let threw = || {
                returned();
                call.leaves_guard(guard, UNTRIED);
            };
            on_unwind(threw, || {
                routine(argument);
                0
            });
            returned();
            high.store(u32::MAX, Ordering::Relaxed);
            call.leaves_guard(guard, u32::MAX);
        }
    }

    fn __cxa_guard_release(guard: &AtomicU32) {
        call.leaves_guard(guard, DONE);
    }

    fn __cxa_guard_abort(guard: &AtomicU32) {
        call.leaves_guard(guard, UNTRIED);
    }
}
