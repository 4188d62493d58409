//! `QFuture` and Qt Concurrent. The copies of a future share a private part, whose results are guarded by a
//! mutex that the headers take. These tables add the order of its state, its owners and its continuation.

use std::ffi::c_int;

use racewarden_services::explore;

use super::{CORE, word};
use crate::libraries::call::{Wrapped, finally};

/// What a future orders. Each is a byte of its private part.
#[derive(Clone, Copy)]
enum Part {
    /// Its results, its exception and its end.
    Progress,
    /// The copies that keep its results alive.
    Owners,
}

/// Bits of a future's state.
const RUNNING: c_int = 1;
const FINISHED: c_int = 4;

/// libstdc++'s `std::function` starts with the address of its functor, or a small functor itself, and
/// ends with the function that calls that.
const INVOKER: usize = 24;

/// The virtual functions of a `ThreadEngineBase` that run after all of its threads have left it.
const FINISH: usize = 4;
const FINISH_ASYNCHRONOUSLY: usize = 8;

/// The virtual function in which a thread does its share. After that it may leave without another call.
const WORK: usize = 5;

/// A place in a `ThreadEngineBase` that stands for those threads.
const WORKERS: usize = 1;

/// # Safety
///
/// It is a `QFutureInterfaceBase`.
unsafe fn key(future: usize, part: Part) -> usize {
    // SAFETY: its private part follows the address of its virtual table.
    let private = unsafe { word(future + size_of::<usize>()) };
    private + part as usize
}

impl Wrapped {
    /// `wait` returns, or throws the future's exception, after some progress.
    ///
    /// # Safety
    ///
    /// It is a `QFutureInterfaceBase`.
    unsafe fn awaits_progress<R>(self, future: usize, wait: impl FnOnce() -> R) -> R {
        // SAFETY: the caller's promise.
        let progress = unsafe { key(future, Part::Progress) };
        finally(|| self.in_frame(wait), || self.acquires(progress))
    }
}

callbacks! { call, real;
    fn continues(function: usize, parent: usize) {
        call.acquires(word(function));
        call.acquires(key(parent, Part::Progress));
        real(function, parent)
    }

    fn work(engine: usize) -> c_int {
        finally(|| real(engine), || call.releases(engine + WORKERS))
    }

    fn finish_engine(engine: usize) {
        call.acquires(engine + WORKERS);
        real(engine)
    }
}

library! { QT_FUTURES, sonames: CORE, own_calls: Unchecked, extras: [DirectCalls]; call, real;
    fn QFutureInterface::report[
        "_ZN20QFutureInterfaceBase14reportFinishedEv", "_ZN20QFutureInterfaceBase18reportResultsReadyEii",
        "_ZN20QFutureInterfaceBase15reportExceptionE*", "_ZN20QFutureInterfaceBase6cancelENS_10CancelModeE",
    ](future: usize, a: usize, b: usize) {
        call.releases(key(future, Part::Progress));
        real(future, a, b)
    }

    fn QFuture::wait[
        "_ZN20QFutureInterfaceBase15waitForFinishedEv", "_ZN20QFutureInterfaceBase13waitForResultEi",
        "_ZN20QFutureInterfaceBase17waitForNextResultEv",
    ](future: usize, index: usize) -> usize {
        call.awaits_progress(future, || real(future, index))
    }

    fn QFuture::isResultReadyAt["_ZNK20QFutureInterfaceBase15isResultReadyAtEi"](future: usize, index: c_int) -> bool {
        explore::read_point();
        call.acquires_if(key(future, Part::Progress), real(future, index))
    }

    fn QFuture::resultCount["_ZNK20QFutureInterfaceBase11resultCountEv"](future: usize) -> c_int {
        explore::read_point();
        let count = real(future);
        call.acquires_if(key(future, Part::Progress), count != 0);
        count
    }

    /// The first of these calls the second.
    fn QFuture::then["_ZN20QFutureInterfaceBase15setContinuationESt8function*"](future: usize, function: usize, a: usize, b: usize) {
        let invoker = (function + INVOKER) as *mut usize;
        invoker.write(call.wrap(continues, invoker.read()));
        call.releases(word(function));
        real(future, function, a, b)
    }

    /// Whichever thread lets go last destroys the private part and the continuation, by a count that is not seen.
    fn QFuture::destructor[
        "_ZN20QFutureInterfaceBaseD1Ev", "_ZN20QFutureInterfaceBaseD2Ev", "_ZN20QFutureInterfaceBaseaSERKS_",
        "_ZN20QFutureInterfaceBase17cleanContinuationEv",
    ](future: usize, other: usize) -> usize {
        call.unchecked(|| real(future, other))
    }
}

library! { QT_FUTURE_STATES, sonames: CORE, own_calls: Unchecked; call, real;
    fn QFuture::isFinished["_ZNK20QFutureInterfaceBase10isFinishedEv"](future: usize) -> bool {
        explore::read_point();
        call.acquires_if(key(future, Part::Progress), real(future))
    }

    fn QFuture::isRunning["_ZNK20QFutureInterfaceBase9isRunningEv"](future: usize) -> bool {
        explore::read_point();
        !call.acquires_if(key(future, Part::Progress), !real(future))
    }

    fn QFuture::queryState["_ZNK20QFutureInterfaceBase10queryStateENS_5StateE"](future: usize, states: c_int) -> bool {
        explore::read_point();
        let is_in_one = real(future, states);
        call.acquires_if(key(future, Part::Progress), states == if is_in_one { FINISHED } else { RUNNING });
        is_in_one
    }

    /// The header destroys the results if this says that no owner is left.
    fn QFuture::destructor["_ZNK20QFutureInterfaceBase6derefTEv"](future: usize) -> bool {
        let owners = key(future, Part::Owners);
        call.releases(owners);
        !call.acquires_if(owners, !real(future))
    }
}

library! { QT_CONCURRENT, sonames: ["libQt5Concurrent", "libQt6Concurrent"], own_calls: Unchecked, extras: [DirectCalls]; call, real;
    /// Comes before any thread works on an engine that has a future.
    fn QtConcurrent::startThread["_ZN12QtConcurrent16ThreadEngineBase11startThreadEv"](engine: usize) {
        call.wrap_virtual(work, engine, WORK);
        call.wrap_virtual(finish_engine, engine, FINISH_ASYNCHRONOUSLY);
        real(engine)
    }

    /// A thread leaves a map, a filter or a reduction. The last one finishes it.
    fn QtConcurrent::threadExit["_ZN12QtConcurrent16ThreadEngineBase10threadExitEv"](engine: usize) {
        call.releases(engine + WORKERS);
        real(engine)
    }

    fn QtConcurrent::startBlocking["_ZN12QtConcurrent16ThreadEngineBase13startBlockingEv"](engine: usize) {
        call.wrap_virtual(work, engine, WORK);
        call.wrap_virtual(finish_engine, engine, FINISH);
        finally(|| call.in_frame(|| real(engine)), || call.acquires(engine + WORKERS))
    }
}
