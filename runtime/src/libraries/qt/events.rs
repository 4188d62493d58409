//! Posted events, which queued calls and signals travel as, and the functors that signals are connected to.

use std::ffi::c_int;

use super::CORE;
use crate::libraries::call::{Wrapped, finally};

/// The second virtual function of a `QEvent`.
const DELETE_EVENT: usize = 1;

/// A `QSlotObjectBase` holds a functor. It has a count of its owners, and then one function that calls,
/// compares or destroys the functor.
const SLOT_OWNERS: usize = 0;
const SLOT_FUNCTION: usize = 8;
const DESTROY: c_int = 0;

/// A place in a `QObject` that stands for its moves to another thread.
const MOVED: usize = 11;

impl Wrapped {
    /// The library takes over the new `slot`. Any thread may call it, and whichever is the last to let go
    /// destroys it.
    ///
    /// # Safety
    ///
    /// It is a `QSlotObjectBase` that no other thread knows of, or null.
    unsafe fn adopts(self, slot: usize) {
        if slot != 0 {
            let function = (slot + SLOT_FUNCTION) as *mut usize;
            // SAFETY: the caller's promise.
            unsafe { function.write(self.wrap(use_slot, function.read())) };
            self.releases(slot + SLOT_FUNCTION);
        }
    }
}

callbacks! { call, real;
    /// An event that is never delivered is deleted all the same, perhaps by a third thread.
    fn delete_event(event: usize) {
        call.acquires(event);
        real(event)
    }

    fn use_slot(operation: c_int, slot: usize, receiver: usize, arguments: usize, result: usize) {
        let real = || real(operation, slot, receiver, arguments, result);
        call.acquires(slot + SLOT_FUNCTION);
        if operation == DESTROY {
            call.acquires(slot + SLOT_OWNERS);
            return real();
        }
        finally(real, || call.releases(slot + SLOT_OWNERS))
    }
}

library! { QT_EVENTS, sonames: CORE, own_calls: Unchecked, extras: [DirectCalls]; call, real;
    fn QCoreApplication::postEvent["_ZN16QCoreApplication9postEventEP7QObjectP6QEventi"](receiver: usize, event: usize, priority: c_int) {
        if event != 0 {
            call.wrap_virtual(delete_event, event, DELETE_EVENT);
            call.releases(event);
        }
        real(receiver, event, priority)
    }

    /// Every event is delivered through the second, which the first may have inlined.
    fn QCoreApplication::sendEvent[
        "_ZN16QCoreApplication9sendEventEP7QObjectP6QEvent", "_ZN16QCoreApplication15notifyInternal2EP7QObjectP6QEvent",
    ](receiver: usize, event: usize) -> bool {
        call.acquires(event);
        call.acquires(receiver + MOVED);
        real(receiver, event)
    }

    fn QObject::moveToThread["_ZN7QObject12moveToThreadEP7QThread*"](object: usize, thread: usize, tag: usize) -> usize {
        call.releases(object + MOVED);
        real(object, thread, tag)
    }

    /// The first argument is where the result goes.
    fn QObject::connect["_ZN7QObject11connectImplE*"](
        result: usize, sender: usize, signal: usize, receiver: usize, member: usize, slot: usize,
        kind: usize, types: usize, class: usize,
    ) -> usize {
        call.adopts(slot);
        real(result, sender, signal, receiver, member, slot, kind, types, class)
    }

    fn QMetaObject::invokeMethod["_ZN11QMetaObject16invokeMethodImplEP7QObjectPN9QtPrivate15QSlotObjectBaseE*"](
        object: usize, slot: usize, kind: usize, a: usize, b: usize, c: usize, d: usize,
    ) -> bool {
        call.adopts(slot);
        call.in_frame(|| real(object, slot, kind, a, b, c, d))
    }

    fn QTimer::singleShot["_ZN6QTimer14singleShotImplE*"](time: usize, kind: usize, receiver: usize, slot: usize) {
        call.adopts(slot);
        real(time, kind, receiver, slot)
    }
}
