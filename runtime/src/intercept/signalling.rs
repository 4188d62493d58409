//! Semaphores and barriers.

use std::ffi::{c_int, c_uint, c_void};

use libc::{clockid_t, pthread_barrierattr_t};

use super::Call;
use super::locks::Deadline;
use crate::explore::{self, Limit};
use crate::watch::{Wait, blocked_on};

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
    fn waited(self, semaphore: Object, status: c_int) -> c_int {
        if status == 0 {
            self.tell(|thread, site| {
                thread.acquire(semaphore as usize);
                thread.uses(site, semaphore as usize);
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
        explore::changes();
        call.tell(|thread, site| {
            thread.uses(site, semaphore as usize);
            thread.release(semaphore as usize);
        });
        let status = real(semaphore);
        explore::notify(semaphore as usize, usize::MAX);
        status
    }

    fn sem_wait(semaphore: Object) -> c_int {
        call.waits_for_post(semaphore, Limit::NONE, |_| real(semaphore))
    }

    fn sem_trywait(semaphore: Object) -> c_int {
        explore::looks();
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
        explore::looks();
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
            call.tell(|thread, _| thread.make_barrier(barrier as usize, parties));
        }
        status
    }

    fn pthread_barrier_destroy(barrier: Object) -> c_int {
        call.reset(barrier, real(barrier))
    }

    fn pthread_barrier_wait(barrier: Object) -> c_int {
        explore::changes();
        call.uses(barrier);
        let Some((phase, is_last)) = call.tell(|thread, _| thread.arrive(barrier as usize)).flatten() else {
            // Other processes' arrivals are not seen, so phases cannot be told apart.
            call.tell(|thread, _| thread.release(barrier as usize));
            let status = real(barrier);
            call.tell(|thread, _| thread.acquire(barrier as usize));
            return status;
        };
        let meeting = std::sync::Arc::as_ptr(&phase) as usize;
        if is_last {
            explore::notify(meeting, usize::MAX);
        } else {
            blocked_on(call.site, false, |_| Wait::Barrier(barrier as usize), || {
                explore::await_notice(meeting, || !phase.is_over());
                phase.wait();
                0
            });
        }
        call.tell(|thread, _| thread.leave(phase));
        if is_last { libc::PTHREAD_BARRIER_SERIAL_THREAD } else { 0 }
    }
}
