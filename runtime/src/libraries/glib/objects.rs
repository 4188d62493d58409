//! GObject's reference counts and classes, and GIO's cancellation: what those two order without a lock.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::{Flag, GIO, GOBJECT, Word, Wrapped};

/// `G_TYPE_OBJECT`.
const OBJECT_TYPE: usize = 20 << 2;

/// The words of a `GObjectClass` that hold `dispose` and `finalize`.
const DESTRUCTORS: [usize; 2] = [5, 6];

/// The key that the initialisation of every class and interface releases to.
const CLASSES: usize = 0;

/// `GTypeInfo`.
#[derive(Clone, Copy)]
#[repr(C)]
struct TypeInfo {
    class_size: u16,
    base_init: usize,
    base_finalize: usize,
    class_init: usize,
    rest: [usize; 5],
}

/// `GInterfaceInfo`.
#[derive(Clone, Copy)]
#[repr(C)]
struct InterfaceInfo {
    interface_init: usize,
    rest: [usize; 2],
}

callbacks! { call, real;
    fn destructor(object: usize) {
        call.acquires(object);
        real(object);
    }

    fn initialiser(class: Word, data: Word) {
        real(class, data);
        call.releases(call.key(CLASSES));
    }
}

impl Wrapped {
    /// Has the destructors of `object`'s class acquire the object. Only they know which reference is the
    /// last.
    ///
    /// # Safety
    ///
    /// `object` is a `GObject`.
    unsafe fn wraps_destructors(self, object: usize) {
        for index in DESTRUCTORS {
            // SAFETY: an object starts with the address of its class, which is on the heap.
            let slot =
                unsafe { AtomicUsize::from_ptr((*(object as *const *mut usize)).add(index)) };
            let function = slot.load(Acquire);
            let thunk = self.wrap(destructor, function);
            if thunk != function {
                slot.store(thunk, Release);
            }
        }
    }

    fn is_object(self, instance: usize) -> bool {
        self.helper("g_type_check_instance_is_fundamentally_a")
            .is_some_and(|check| {
                // SAFETY: this is the function's signature.
                let check: extern "C" fn(usize, usize) -> Flag =
                    unsafe { std::mem::transmute(check) };
                check(instance, OBJECT_TYPE) != 0
            })
    }

    /// `register` is given a copy of `info` whose initialisers release. GObject makes its own copy.
    fn registers<R>(
        self,
        info: Option<&TypeInfo>,
        register: impl FnOnce(Option<&TypeInfo>) -> R,
    ) -> R {
        let wrap = |function| self.wrap(initialiser, function);
        let info = info.map(|info| TypeInfo {
            base_init: wrap(info.base_init),
            class_init: wrap(info.class_init),
            ..*info
        });
        register(info.as_ref())
    }

    fn implements(self, info: Option<&InterfaceInfo>, add: impl FnOnce(Option<&InterfaceInfo>)) {
        let info = info.map(|info| InterfaceInfo {
            interface_init: self.wrap(initialiser, info.interface_init),
            ..*info
        });
        add(info.as_ref());
    }
}

library! { OBJECTS, sonames: GOBJECT, own_calls: Unchecked, extras: [DirectCalls], helpers: ["g_type_check_instance_is_fundamentally_a"]; call, real;
    fn g_object_unref(object: usize) {
        if call.is_object(object) {
            call.wraps_destructors(object);
            call.releases(object);
        }
        call.in_frame(|| real(object));
    }

    fn g_type_register_static(parent: Word, name: Word, info: Option<&TypeInfo>, flags: Word) -> Word {
        call.registers(info, |info| real(parent, name, info, flags))
    }

    fn g_type_register_fundamental(id: Word, name: Word, info: Option<&TypeInfo>, fundamental: Word, flags: Word) -> Word {
        call.registers(info, |info| real(id, name, info, fundamental, flags))
    }

    fn g_type_module_register_type(module: Word, parent: Word, name: Word, info: Option<&TypeInfo>, flags: Word) -> Word {
        call.registers(info, |info| real(module, parent, name, info, flags))
    }

    fn g_type_add_interface_static(class: Word, interface: Word, info: Option<&InterfaceInfo>) {
        call.implements(info, |info| real(class, interface, info))
    }

    fn g_type_module_add_interface(module: Word, class: Word, interface: Word, info: Option<&InterfaceInfo>) {
        call.implements(info, |info| real(module, class, interface, info))
    }

    /// These find a class that is ready without a lock. Each new instance comes through one of them.
    fn g_type_class_ref["g_type_class_ref", "g_type_class_get", "g_type_class_peek", "g_type_class_peek_static"](id: Word) -> usize {
        let class = real(id);
        if class != 0 {
            call.acquires(call.key(CLASSES));
        }
        class
    }
}

library! { CANCELLATION, sonames: GIO, own_calls: Unchecked; call, real;
    fn g_cancellable_cancel(cancellable: usize) {
        if cancellable != 0 {
            call.releases(cancellable);
        }
        call.in_frame(|| real(cancellable));
    }

    fn g_cancellable_is_cancelled["g_cancellable_is_cancelled", "g_cancellable_set_error_if_cancelled"](cancellable: usize, error: Word) -> Flag {
        call.acquires_when(cancellable, real(cancellable, error))
    }
}
