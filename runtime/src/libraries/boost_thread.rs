//! Boost.Thread.
//!
//! Its locks, conditions and futures are inline code over POSIX threads, so they need no wrappers. The
//! library itself has the atomics of `call_once`, and owns threads' records and futures' states through
//! `boost::shared_ptr`. If it drops the last reference, the program's destructors run after an acquire
//! that is not seen. So where that is possible, a wrapper holds a reference and drops it later.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use racewarden_detect::atomic::Orders;
use racewarden_engine::{LoadOrder, StoreOrder};
use racewarden_services::{atomics, entry};

use super::call::Wrapped;

const DETACH: &str = "_ZN5boost6thread6detachEv";

/// A `boost::shared_ptr`, or a `boost::thread`, which has nothing else in it.
#[derive(Clone, Copy)]
#[repr(C)]
struct SharedPointer {
    object: usize,
    counts: *const Counts,
}

/// `boost::detail::sp_counted_base`.
#[repr(C)]
struct Counts {
    methods: &'static Methods,
    owners: AtomicU32,
    /// The weak pointers, and one more while there are owners.
    observers: AtomicU32,
}

/// The start of its virtual table.
#[repr(C)]
struct Methods {
    destructors: [usize; 2],
    /// Ends the object.
    dispose: unsafe extern "C" fn(*const Counts),
    /// Ends the counts.
    destroy: unsafe extern "C" fn(*const Counts),
}

impl Counts {
    /// Drops a reference. `is_last` decrements a count, and tells whether that has reached 0.
    ///
    /// # Safety
    ///
    /// The caller owns a reference, and gives it up.
    unsafe fn release(this: *const Self, is_last: impl Fn(&AtomicU32) -> bool) {
        // SAFETY: the counts last until `destroy`, and each method is called when Boost would call it.
        unsafe {
            if is_last(&(*this).owners) {
                ((*this).methods.dispose)(this);
                if is_last(&(*this).observers) {
                    ((*this).methods.destroy)(this);
                }
            }
        }
    }
}

/// Counts that the library is given in place of the program's, and that own one reference of those.
#[repr(C)]
struct Proxy {
    counts: Counts,
    original: *const Counts,
    call: Wrapped,
}

impl Proxy {
    const METHODS: Methods = Methods {
        destructors: [0; 2],
        dispose: Self::dispose,
        destroy: Self::destroy,
    };

    unsafe extern "C" fn dispose(this: *const Counts) {
        // SAFETY: only a proxy has these methods, and this is called once.
        unsafe {
            let Self { original, call, .. } = *this.cast::<Self>();
            Counts::release(original, |count| call.drops_last(count));
        }
    }

    unsafe extern "C" fn destroy(this: *const Counts) {
        let this = this.cast::<Self>().cast_mut();
        // SAFETY: only a proxy has these methods, it has been kept, and nothing refers to it now.
        unsafe { (*this).call.discard(this) }
    }
}

impl Wrapped {
    /// Decrements `count` as the program's own code does, and tells whether it has reached 0.
    fn drops_last(self, count: &AtomicU32) -> bool {
        let orders = Orders {
            load: LoadOrder::Acquire,
            store: StoreOrder::Release,
            on_failure: LoadOrder::Relaxed,
        };
        let mut before = 0;
        let mut decrement = || {
            before = count.fetch_sub(1, AcqRel);
            true
        };
        let (pc, address) = (self.site.pc, count.as_ptr() as usize);
        entry::try_with(|it| atomics::modify(it, pc, address, 4, orders, &mut decrement))
            .unwrap_or_else(decrement);
        before == 1
    }

    /// Runs `run`, which may drop the reference of `thread` to its record. If the thread has ended, the
    /// last reference is then dropped by detaching it again. That does nothing but take the record's
    /// mutex, which the thread has unlocked as its last step.
    ///
    /// # Safety
    ///
    /// `thread` is a `boost::thread` that no other thread uses.
    unsafe fn keeps_record<R>(self, thread: *mut SharedPointer, run: impl FnOnce() -> R) -> R {
        // SAFETY: the caller's promise. The counts last until the new reference is dropped.
        unsafe {
            let mut copy = *thread;
            let (Some(counts), Some(detach)) = (copy.counts.as_ref(), self.helper(DETACH)) else {
                return run();
            };
            counts.owners.fetch_add(1, Relaxed);
            let result = run();
            let unless_last = |owners: u32| (owners > 1).then(|| owners - 1);
            if (counts.owners.try_update(AcqRel, Acquire, unless_last)).is_err() {
                let detach: unsafe extern "C" fn(*mut SharedPointer) = std::mem::transmute(detach);
                detach(&raw mut copy);
            }
            result
        }
    }
}

library! { BOOST_THREAD, sonames: ["libboost_thread"], own_calls: Unchecked, helpers: [DETACH]; call, real;
    /// Tells whether the caller is to run the routine. The library's lock for this is one for all flags,
    /// so it is hidden. Its own flag, which every thread passes, guards nothing of the program's.
    fn boost::call_once["_ZN5boost13thread_detail17enter_once_regionERNS_9once_flagE"](flag: usize) -> bool {
        let runs = call.hidden(None, || real(flag));
        if !call.is_internal() {
            call.acquires(flag);
        }
        runs
    }

    /// A routine that throws comes before the next attempt.
    fn boost::call_once[
        "_ZN5boost13thread_detail18commit_once_regionERNS_9once_flagE",
        "_ZN5boost13thread_detail20rollback_once_regionERNS_9once_flagE",
    ](flag: usize) {
        call.releases(flag);
        call.hidden(None, || real(flag));
    }

    fn boost::thread::detach["_ZN5boost6thread6detachEv"](thread: *mut SharedPointer) {
        call.keeps_record(thread, || call.in_frame(|| real(thread)));
    }

    /// The attributes may say that the thread starts detached.
    fn boost::thread::start_thread["_ZN5boost6thread21start_thread_noexceptERKNS_17thread_attributesE"](
        thread: *mut SharedPointer, attributes: usize,
    ) -> bool {
        call.keeps_record(thread, || call.in_frame(|| real(thread, attributes)))
    }

    /// The library keeps the future's state until the thread's record is destroyed.
    fn boost::detail::make_ready_at_thread_exit["_ZN5boost6detail25make_ready_at_thread_exitENS_10shared_ptr*"](
        state: *mut SharedPointer,
    ) {
        let SharedPointer { object, counts: original } = *state;
        let counts = Counts { methods: &Proxy::METHODS, owners: 1.into(), observers: 1.into() };
        let proxy = (!original.is_null()).then(|| call.keep(Proxy { counts, original, call }));
        let Some(proxy) = proxy.flatten() else {
            return real(state);
        };
        (*original).owners.fetch_add(1, Relaxed);
        let mut stand_in = SharedPointer { object, counts: proxy.cast() };
        real(&raw mut stand_in);
        if !stand_in.counts.is_null() {
            Counts::release(stand_in.counts, |count| count.fetch_sub(1, AcqRel) == 1);
        }
    }
}
