//! `QThread`, its event loop, and `QThreadPool`. Starting a thread is a `pthread_create`, but nobody joins it.

use std::ffi::c_int;

use racewarden_detect::objects::{self, annotation_key};
use racewarden_services::explore;

use super::{CORE, word};
use crate::libraries::call::{Wrapped, finally};

/// Where a `QObject` has the address of its private part. Those bytes stand for what the object orders.
const PRIVATE: usize = 8;
const ENDED: usize = PRIVATE;
const EXITING: usize = PRIVATE + 1;
const INTERRUPTED: usize = PRIVATE + 2;

/// No release has a larger private part of a `QThread`.
const PRIVATE_BYTES: usize = 256;

/// `QThread::run` follows the twelve virtual functions of `QObject`.
const RUN_THREAD: usize = 12;

/// The virtual functions of a `QRunnable`.
const RUN: usize = 0;
const DELETE: usize = 2;

impl Wrapped {
    /// The library wakes `condition`. That is the last step of a thread if it is the one in its private part.
    pub(super) fn may_end_thread(self, condition: usize) {
        let ended = self.with_thread(|thread, _| {
            let is_own = |(_, private): &mut _| condition.wrapping_sub(*private) < PRIVATE_BYTES;
            thread.ending_qthread.take_if(is_own)
        });
        if let Some((thread, _)) = ended.flatten() {
            self.releases(thread + ENDED);
        }
    }
}

callbacks! { call, real;
    /// `isFinished` is true from just after this. `wait` also waits for what follows: the slots of `finished`,
    /// deferred deletions and the destructors of `QThreadStorage`.
    fn run_thread(thread: usize) {
        let private = word(thread + PRIVATE);
        finally(|| real(thread), || {
            call.with_thread(|own, _| own.ending_qthread = Some((thread, private)));
            call.releases(thread + ENDED);
        })
    }

    /// Runs or deletes a task.
    fn run_task(task: usize) {
        call.acquires(task);
        // The program may run or delete a task itself, when the pool is long gone.
        let pool = call.with_thread(|_, _| objects::note(annotation_key(task)));
        real(task);
        if let Some(pool) = pool.filter(|&pool| pool != 0 && call.is_internal()) {
            call.releases(pool + ENDED);
        }
    }
}

library! { QT_THREADS, sonames: CORE, own_calls: Unchecked, extras: [DirectCalls]; call, real;
    fn QThread::start["_ZN7QThread5startENS_8PriorityE"](thread: usize, priority: c_int) {
        call.wrap_virtual(run_thread, thread, RUN_THREAD);
        call.in_frame(|| real(thread, priority))
    }

    fn QThread::wait["_ZN7QThread4waitE*"](thread: usize, time: usize, rest: usize) -> bool {
        call.acquires_if(thread + ENDED, call.in_frame(|| real(thread, time, rest)))
    }

    fn QThread::isFinished["_ZNK7QThread10isFinishedEv"](thread: usize) -> bool {
        explore::read_point();
        call.acquires_if(thread + ENDED, real(thread))
    }

    fn QThread::isRunning["_ZNK7QThread9isRunningEv"](thread: usize) -> bool {
        explore::read_point();
        !call.acquires_if(thread + ENDED, !real(thread))
    }

    fn QThread::exit["_ZN7QThread4exitEi", "_ZN7QThread4quitEv", "_ZN10QEventLoop4exitEi", "_ZN10QEventLoop4quitEv"](object: usize, code: usize) {
        call.releases(object + EXITING);
        real(object, code)
    }

    fn QThread::exec["_ZN7QThread4execEv", "_ZN10QEventLoop4execE*"](object: usize, flags: usize) -> c_int {
        let code = real(object, flags);
        call.acquires(object + EXITING);
        code
    }

    fn QThread::requestInterruption["_ZN7QThread19requestInterruptionEv"](thread: usize) {
        call.releases(thread + INTERRUPTED);
        real(thread)
    }

    fn QThread::isInterruptionRequested["_ZNK7QThread23isInterruptionRequestedEv"](thread: usize) -> bool {
        explore::read_point();
        call.acquires_if(thread + INTERRUPTED, real(thread))
    }

    /// The forms that take a `std::function` come here with a task of the library's.
    fn QThreadPool::start[
        "_ZN11QThreadPool5startEP9QRunnablei", "_ZN11QThreadPool8tryStartEP9QRunnable",
        "_ZN11QThreadPool21startOnReservedThreadEP9QRunnable",
    ](pool: usize, task: usize, priority: usize) -> usize {
        if task != 0 {
            call.wrap_virtual(run_task, task, RUN);
            call.wrap_virtual(run_task, task, DELETE);
            call.with_thread(|thread, _| objects::set_note(thread, annotation_key(task), pool));
            call.releases(task);
        }
        call.in_frame(|| real(pool, task, priority))
    }

    fn QThreadPool::tryTake["_ZN11QThreadPool7tryTakeEP9QRunnable"](pool: usize, task: usize) -> bool {
        call.acquires_if(task, real(pool, task))
    }

    fn QThreadPool::waitForDone["_ZN11QThreadPool11waitForDoneE*"](pool: usize, time: usize, rest: usize) -> bool {
        call.acquires_if(pool + ENDED, call.in_frame(|| real(pool, time, rest)))
    }

    fn QThreadPool::activeThreadCount["_ZNK11QThreadPool17activeThreadCountEv"](pool: usize) -> c_int {
        explore::read_point();
        let count = real(pool);
        call.acquires_if(pool + ENDED, count == 0);
        count
    }
}
