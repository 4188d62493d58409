//! Semaphores and barriers.

use std::ffi::{c_int, c_uint, c_void};

use libc::{clockid_t, pthread_barrierattr_t};
use racewarden_detect::{barrier, sync};
use racewarden_services::blocking::{self, blocked_on};
use racewarden_services::explore::{self, Limit};
use racewarden_services::wait::Wait;

use super::Call;
use super::locks::Deadline;

type Object = *mut c_void;

impl Call {
    /// # Safety
    ///
    /// `semaphore` is one, and the limit is as the program gave it.
    unsafe fn waits_for_post(
        self,
        semaphore: Object,
        limit: Limit,
        mut real: impl FnMut(Deadline) -> c_int,
    ) -> c_int {
        // SAFETY: the caller's promise.
        let wait = || unsafe {
            limit.wait(
                |deadline| explore::await_post(semaphore, deadline),
                &mut real,
            )
        };
        let need = |_: &mut _| Wait::Semaphore(semaphore as usize);
        self.waited(
            semaphore,
            blocked_on(self.site, limit.is_timed(), need, wait),
        )
    }

    /// Passes on the status of a wait. A semaphore is one counter that is only ever modified, so
    /// each post heads a release sequence that every later wait reads from.
    pub(super) fn waited(self, semaphore: Object, status: c_int) -> c_int {
        if status == 0 {
            self.with_thread(|thread, site| {
                sync::acquire(thread, semaphore as usize);
                sync::uses(thread, site, semaphore as usize);
            });
        }
        status
    }
}

intercept! { call, real;
    fn sem_init(semaphore: Object, shared: c_int, value: c_uint) -> c_int {
        call.reset(semaphore, real(semaphore, shared, value))
    }

    fn sem_destroy(semaphore: Object) -> c_int {
        call.reset(semaphore, real(semaphore))
    }

    fn sem_post(semaphore: Object) -> c_int {
        explore::write_point();
        call.with_thread(|thread, site| {
            sync::uses(thread, site, semaphore as usize);
            sync::release(thread, semaphore as usize);
        });
        let status = real(semaphore);
        explore::notify(semaphore as usize, usize::MAX);
        status
    }

    fn sem_wait(semaphore: Object) -> c_int {
        call.waits_for_post(semaphore, Limit::NONE, |_| real(semaphore))
    }

    fn sem_trywait(semaphore: Object) -> c_int {
        explore::read_point();
        call.waited(semaphore, real(semaphore))
    }

    fn sem_timedwait(semaphore: Object, deadline: Deadline) -> c_int {
        call.waits_for_post(semaphore, Limit::realtime(deadline), |deadline| real(semaphore, deadline))
    }

    fn sem_clockwait(semaphore: Object, clock: clockid_t, deadline: Deadline) -> c_int {
        call.waits_for_post(semaphore, Limit::on_chosen(clock, deadline), |deadline| real(semaphore, clock, deadline))
    }

    /// A thread that sees the count can tell that a post has come.
    fn sem_getvalue(semaphore: Object, value: *mut c_int) -> c_int {
        explore::read_point();
        call.writes(value, size_of::<c_int>());
        call.waited(semaphore, real(semaphore, value))
    }

    fn pthread_barrier_init(barrier: Object, attributes: *const pthread_barrierattr_t, parties: c_uint) -> c_int {
        let status = call.reset(barrier, real(barrier, attributes, parties));
        let mut sharing = libc::PTHREAD_PROCESS_PRIVATE;
        if !attributes.is_null() {
            libc::pthread_barrierattr_getpshared(attributes, &mut sharing);
        }
        if status == 0 && sharing == libc::PTHREAD_PROCESS_PRIVATE {
            call.with_thread(|thread, _| barrier::init(thread, barrier as usize, parties));
        }
        status
    }

    fn pthread_barrier_destroy(barrier: Object) -> c_int {
        call.reset(barrier, real(barrier))
    }

    fn pthread_barrier_wait(barrier: Object) -> c_int {
        explore::write_point();
        call.uses(barrier);
        let Some((phase, is_last)) = call.with_thread(|thread, _| barrier::arrive(thread, barrier as usize)).flatten() else {
            // Other processes' arrivals are not seen, so phases cannot be told apart.
            call.with_thread(|thread, _| sync::release(thread, barrier as usize));
            let status = real(barrier);
            call.with_thread(|thread, _| sync::acquire(thread, barrier as usize));
            return status;
        };
        let meeting = std::sync::Arc::as_ptr(&phase) as usize;
        if is_last {
            blocking::end_phase(&phase);
            explore::notify(meeting, usize::MAX);
        } else {
            blocked_on(call.site, false, |_| Wait::Barrier(barrier as usize), || {
                explore::await_notice(meeting, || !blocking::is_over(&phase));
                blocking::await_phase(&phase);
                0
            });
        }
        // The phase is freed inside the runtime.
        call.with_thread(move |thread, _| {
            barrier::leave(thread, &phase);
            drop(phase);
        });
        if is_last { libc::PTHREAD_BARRIER_SERIAL_THREAD } else { 0 }
    }
}
