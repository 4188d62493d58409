//! Implicitly shared data whose owners let go inside the library. The last owner changes or frees the data, so
//! it must come after all the others. Where the count changes in a header, that is seen.

use std::ffi::c_int;
use std::sync::atomic::{AtomicI32, Ordering};

use racewarden_detect::sync;

use super::{CORE, word};
use crate::libraries::call::Wrapped;

/// The numbers of `QVariantMap`, `QVariantList`, `QString`, `QStringList`, `QByteArray` and `QByteArrayList`.
/// Each of these starts with the address of its data, which starts with the count.
const SHARED_TYPES: [c_int; 6] = [8, 9, 10, 11, 12, 49];

/// Where Qt 6's description of a type has its number.
const TYPE_NUMBER: usize = 12;

/// Qt 5's `QVariant` has its type's number and two flags in this word. A large value has a count of its own.
const QT5_VARIANT_TYPE: usize = 8;
const QT5_IS_INDIRECT: c_int = 1 << 30;
const QT5_INDIRECT_COUNT: usize = 8;

/// Qt 6's has two flags and its type's description in this one.
const QT6_VARIANT_TYPE: usize = 24;
const QT6_IS_INDIRECT: usize = 1;
const QT6_FLAGS: usize = 3;

impl Wrapped {
    /// `change` may give up the thread's share of the data with this `count`, which is 0 for none. If that
    /// turns out to be the last, the library destroys the data at a moment that is not seen.
    ///
    /// # Safety
    ///
    /// The thread has such a share.
    unsafe fn may_let_go<R>(self, count: usize, change: impl FnOnce() -> R) -> R {
        // SAFETY: the caller's promise.
        let owners = unsafe { (count as *const AtomicI32).as_ref() };
        match owners.map(|owners| owners.load(Ordering::Acquire)) {
            Some(1) => self.with_thread(|thread, _| sync::acquire(thread, count)),
            Some(2..) => self.with_thread(|thread, _| sync::release(thread, count)),
            // It is a constant.
            _ => None,
        };
        self.unchecked(change)
    }

    /// `destroy` ends the `value` of the type with this `number`.
    ///
    /// # Safety
    ///
    /// It is such a value, or null.
    unsafe fn destroys_value<R>(
        self,
        number: c_int,
        value: usize,
        destroy: impl FnOnce() -> R,
    ) -> R {
        match value != 0 && SHARED_TYPES.contains(&number) {
            // SAFETY: the caller's promise.
            true => unsafe { self.may_let_go(word(value), destroy) },
            false => destroy(),
        }
    }
}

/// # Safety
///
/// It is Qt 6's description of a type, or null.
unsafe fn number_of(description: usize) -> c_int {
    if description == 0 {
        return 0;
    }
    // SAFETY: the caller's promise.
    unsafe { AtomicI32::from_ptr((description + TYPE_NUMBER) as _) }.load(Ordering::Relaxed)
}

library! { QT_STRINGS, sonames: CORE, own_calls: Unchecked, extras: [DirectCalls]; call, real;
    /// Each of these changes the string. None has more arguments than fit in registers.
    fn QString::change[
        "_ZN7QStringaSE*", "_ZN7QString6appendE*", "_ZN7QString6insertE*", "_ZN7QString6removeE*",
        "_ZN7QString7replaceE*", "_ZN7QString6resizeE*", "_ZN7QString8truncateE*", "_ZN7QString4chopE*",
        "_ZN7QString4fillE*", "_ZN7QString11reallocDataE*", "_ZN7QString15reallocGrowDataE*",
        "_ZN7QString6setNumE*", "_ZN7QString10setUnicodeE*", "_ZN7QString10setRawDataE*", "_ZN7QString6assignE*",
    ](string: usize, a: usize, b: usize, c: usize, d: usize, e: usize, number: f64) -> usize {
        call.writes(string as *const usize, size_of::<usize>());
        call.may_let_go(word(string), || real(string, a, b, c, d, e, number))
    }

    fn QByteArray::change[
        "_ZN10QByteArrayaSE*", "_ZN10QByteArray6appendE*", "_ZN10QByteArray7prependE*", "_ZN10QByteArray6insertE*",
        "_ZN10QByteArray6removeE*", "_ZN10QByteArray7replaceE*", "_ZN10QByteArray6resizeE*", "_ZN10QByteArray8truncateE*",
        "_ZN10QByteArray4chopE*", "_ZN10QByteArray4fillE*", "_ZN10QByteArray5clearEv", "_ZN10QByteArray11reallocDataE*",
        "_ZN10QByteArray15reallocGrowDataE*", "_ZN10QByteArray6setNumE*", "_ZN10QByteArray10setRawDataE*",
        "_ZN10QByteArray6assignE*",
    ](bytes: usize, a: usize, b: usize, c: usize, d: usize, e: usize, number: f64) -> usize {
        call.writes(bytes as *const usize, size_of::<usize>());
        call.may_let_go(word(bytes), || real(bytes, a, b, c, d, e, number))
    }
}

/// Where the data of Qt 5's `QMap` has its size, and the address of its root.
const QT5_MAP_SIZE: usize = 4;
const QT5_MAP_ROOT: usize = 16;

// Qt 6 has these containers in its headers. The callers there have made the data their own.
library! { QT5_CONTAINERS, sonames: ["libQt5Core.", "libQt5Core-"], own_calls: Unchecked; call, real;
    fn QList::change[
        "_ZN9QListData6appendE*", "_ZN9QListData7prependEv", "_ZN9QListData6insertEi", "_ZN9QListData6removeE*",
        "_ZN9QListData5eraseEPPv", "_ZN9QListData4moveEii", "_ZN9QListData7reallocEi", "_ZN9QListData6detachEi",
        "_ZN9QListData11detach_growEPii",
    ](list: usize, a: usize, b: usize) -> usize {
        call.writes(list as *const usize, size_of::<usize>());
        real(list, a, b)
    }

    fn QMap::change["_ZN12QMapDataBase10createNodeE*", "_ZN12QMapDataBase20freeNodeAndRebalanceE*"](
        data: usize, a: usize, b: usize, c: usize, d: usize,
    ) -> usize {
        call.writes((data + QT5_MAP_SIZE) as *const c_int, size_of::<c_int>());
        call.writes((data + QT5_MAP_ROOT) as *const usize, size_of::<usize>());
        real(data, a, b, c, d)
    }
}

// `QMetaType` destroys the arguments of a queued call.
library! { QT5_VALUES, sonames: ["libQt5Core.", "libQt5Core-"], own_calls: Unchecked, extras: [DirectCalls]; call, real;
    fn QMetaType::destroy["_ZN9QMetaType7destroyEiPv"](number: c_int, value: usize) {
        call.destroys_value(number, value, || real(number, value))
    }

    fn QVariant::change["_ZN8QVariantD1Ev", "_ZN8QVariantD2Ev", "_ZN8QVariantaSERKS_", "_ZN8QVariant5clearEv"](variant: usize, other: usize) -> usize {
        let kind = *((variant + QT5_VARIANT_TYPE) as *const c_int);
        match kind & QT5_IS_INDIRECT {
            0 => call.destroys_value(kind & (QT5_IS_INDIRECT - 1), variant, || real(variant, other)),
            _ => call.may_let_go(word(variant) + QT5_INDIRECT_COUNT, || real(variant, other)),
        }
    }
}

library! { QT6_VALUES, sonames: ["libQt6Core.", "libQt6Core-"], own_calls: Unchecked, extras: [DirectCalls]; call, real;
    fn QMetaType::destroy["_ZNK9QMetaType7destroyEPv"](kind: usize, value: usize) {
        call.destroys_value(number_of(word(kind)), value, || real(kind, value))
    }

    fn QVariant::change["_ZN8QVariantD1Ev", "_ZN8QVariantD2Ev", "_ZN8QVariantaSERKS_", "_ZN8QVariant5clearEv"](variant: usize, other: usize) -> usize {
        let kind = word(variant + QT6_VARIANT_TYPE);
        match kind & QT6_IS_INDIRECT {
            0 => call.destroys_value(number_of(kind & !QT6_FLAGS), variant, || real(variant, other)),
            _ => call.may_let_go(word(variant), || real(variant, other)),
        }
    }
}
