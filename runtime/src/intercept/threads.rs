//! Creating, joining, detaching and naming threads.

use std::ffi::{CStr, c_char, c_int, c_ulong, c_void};

use libc::{clockid_t, pthread_attr_t, pthread_t};
use racewarden_detect::sync;
use racewarden_services::blocking::blocked_on;
use racewarden_services::explore::{self, Limit, Newcomer};
use racewarden_services::threads::{Launch, THREADS};
use racewarden_services::wait::Wait;
use racewarden_services::{entry, lifecycle};
use racewarden_sys::{host, modules};

use super::Call;
use super::locks::Deadline;

/// C11's start routines return an `int`, in the same register.
type Routine = extern "C" fn(*mut c_void) -> *mut c_void;
type Outcome = *mut c_void;

unsafe extern "C" {
    fn pthread_attr_getdetachstate(attributes: *const pthread_attr_t, state: *mut c_int) -> c_int;
}

struct Start {
    launch: Launch,
    /// Null, except under exploration.
    newcomer: *const Newcomer,
    routine: Routine,
    argument: *mut c_void,
}

extern "C" fn start_thread(start: *mut c_void) -> *mut c_void {
    let start = start.cast::<Start>();
    // SAFETY: `Call::creates` gave this new thread the box. It is freed inside the runtime,
    // as a signal handler must not find the allocator locked.
    let Start {
        routine, argument, ..
    } = unsafe {
        let contents = start.read();
        lifecycle::arrive(contents.launch);
        entry::try_with(|_| drop(Box::from_raw(start)));
        if !contents.newcomer.is_null() {
            Newcomer::arrive(contents.newcomer);
        }
        contents
    };
    routine(argument)
}

impl Call {
    /// # Safety
    ///
    /// `create` starts a thread with the routine and argument that it is given and writes its handle,
    /// or fails with a status other than 0. `handle` is as `pthread_create` takes it.
    unsafe fn creates(
        self,
        handle: *mut pthread_t,
        detached: bool,
        (routine, argument): (Routine, *mut c_void),
        create: impl FnOnce(*mut pthread_t, Routine, *mut c_void) -> c_int,
    ) -> c_int {
        super::cxx::start();
        let newcomer = Newcomer::expected();
        let Some((launch, start)) = self.with_thread(|thread, site| {
            if modules::is_in_notifier(site.pc) {
                sync::acquire(thread, lifecycle::notifications());
            }
            // SAFETY: the caller's promise.
            let launch = unsafe { lifecycle::launch(thread, site, detached, handle) };
            (
                launch,
                Box::into_raw(Box::new(Start {
                    launch,
                    newcomer: newcomer
                        .as_ref()
                        .map_or(std::ptr::null(), std::ptr::from_ref),
                    routine,
                    argument,
                })),
            )
        }) else {
            return create(handle, routine, argument);
        };
        // The new thread may free the program's variable before this one looks at it.
        let mut own_handle = 0;
        let status = create(&mut own_handle, start_thread, start.cast());
        // SAFETY: on failure nobody else has `start`.
        self.with_thread(|thread, _| unsafe {
            if status == 0 {
                lifecycle::launched(launch, own_handle);
            } else {
                drop(Box::from_raw(start));
                lifecycle::launch_failed(thread, launch);
            }
        });
        if let (0, Some(newcomer)) = (status, &newcomer) {
            newcomer.welcome();
        }
        status
    }

    /// The handle is looked up first, since another thread may have it as soon as `join` returns.
    /// It is given the time limit. With none at all, it does not wait.
    ///
    /// # Safety
    ///
    /// The limit is as the program gave it.
    unsafe fn joins(
        self,
        handle: pthread_t,
        limit: Option<Limit>,
        mut join: impl FnMut(Deadline) -> c_int,
    ) -> c_int {
        let number = self
            .with_thread(|_, _| THREADS.lock().number(handle))
            .flatten();
        let status = match (number, limit) {
            (Some(number), Some(limit)) => {
                // SAFETY: the caller's promise.
                let wait = || unsafe {
                    limit.wait(|deadline| explore::await_end(number, deadline), &mut join)
                };
                blocked_on(self.site, limit.is_timed(), |_| Wait::Join(number), wait)
            }
            _ => {
                explore::read_point();
                join(limit.unwrap_or(Limit::NONE).time())
            }
        };
        if let (0, Some(number)) = (status, number) {
            // SAFETY: the join has succeeded.
            self.with_thread(|joiner, _| unsafe { lifecycle::joined(joiner, number) });
        } else if status == 0 && host::is_hosted() {
            self.with_thread(|joiner, _| lifecycle::host::joined(joiner, handle));
        }
        status
    }

    fn detaches(self, handle: pthread_t, detach: impl FnOnce() -> c_int) -> c_int {
        let number = self
            .with_thread(|_, _| THREADS.lock().number(handle))
            .flatten();
        let status = detach();
        if let (0, Some(number)) = (status, number) {
            self.with_thread(|_, _| lifecycle::detached(number));
        }
        status
    }

    fn names(self, handle: pthread_t, name: &[u8]) {
        self.with_thread(|_, _| {
            let number = THREADS.lock().number(handle);
            if let Some(number) = number {
                lifecycle::set_name(number, &String::from_utf8_lossy(name));
            }
        });
    }
}

intercept! { call, real;
    fn pthread_create(handle: *mut pthread_t, attributes: *const pthread_attr_t, routine: Routine, argument: *mut c_void) -> c_int {
        let mut state = libc::PTHREAD_CREATE_JOINABLE;
        if !attributes.is_null() {
            pthread_attr_getdetachstate(attributes, &mut state);
        }
        let detached = state == libc::PTHREAD_CREATE_DETACHED;
        call.creates(handle, detached, (routine, argument), |handle, routine, argument| {
            real(handle, attributes, routine, argument)
        })
    }

    fn thrd_create(handle: *mut pthread_t, routine: Routine, argument: *mut c_void) -> c_int {
        call.creates(handle, false, (routine, argument), real)
    }

    fn pthread_join(handle: pthread_t, outcome: Outcome) -> c_int {
        call.joins(handle, Some(Limit::NONE), |_| real(handle, outcome))
    }

    fn pthread_tryjoin_np(handle: pthread_t, outcome: Outcome) -> c_int {
        call.joins(handle, None, |_| real(handle, outcome))
    }

    fn pthread_timedjoin_np(handle: pthread_t, outcome: Outcome, deadline: Deadline) -> c_int {
        call.joins(handle, Some(Limit::realtime(deadline)), |deadline| real(handle, outcome, deadline))
    }

    fn pthread_clockjoin_np(handle: pthread_t, outcome: Outcome, clock: clockid_t, deadline: Deadline) -> c_int {
        call.joins(handle, Some(Limit::on_chosen(clock, deadline)), |deadline| real(handle, outcome, clock, deadline))
    }

    fn thrd_join(handle: pthread_t, outcome: Outcome) -> c_int {
        call.joins(handle, Some(Limit::NONE), |_| real(handle, outcome))
    }

    fn pthread_cancel(handle: pthread_t) -> c_int {
        explore::write_point();
        // In glibc any cancellation is asynchronous in a handler that interrupts a cancellation point.
        call.with_thread(|_, _| racewarden_services::signals::actions::defer_cancellation());
        let status = real(handle);
        if explore::is_on() {
            explore::cancelled(handle);
        }
        status
    }

    fn pthread_detach(handle: pthread_t) -> c_int {
        call.detaches(handle, || real(handle))
    }

    fn thrd_detach(handle: pthread_t) -> c_int {
        call.detaches(handle, || real(handle))
    }

    fn pthread_setname_np(handle: pthread_t, name: *const c_char) -> c_int {
        let status = real(handle, name);
        if status == 0 {
            call.names(handle, CStr::from_ptr(name).to_bytes());
        }
        status
    }

    /// It is variadic, but its arguments are all integers, which are passed alike either way.
    fn prctl(option: c_int, first: c_ulong, second: c_ulong, third: c_ulong, fourth: c_ulong) -> c_int {
        const NAME_BYTES: usize = 15;
        let status = real(option, first, second, third, fourth);
        if status == 0 && option == libc::PR_SET_NAME {
            let len = libc::strnlen(first as *const c_char, NAME_BYTES);
            call.names(libc::pthread_self(), std::slice::from_raw_parts(first as *const u8, len));
        }
        status
    }
}
