//! Wraps the functions that the program gives a library to call back.

use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use racewarden_services::entry;
use racewarden_sys::arch::thunks::Target;
use racewarden_sys::closure::Closure;
use racewarden_sys::redirect;
use racewarden_sys::warning::Warning;

use super::call::Wrapped;

/// One wrapper of `callbacks!`, with the thunks that have been made for it.
pub(super) struct Callback {
    stub: extern "C" fn(),
    /// Lists, chosen by the function's address. Nothing is taken off them.
    made: [AtomicPtr<Made>; 16],
}

struct Made {
    thunk: usize,
    next: *mut Made,
}

impl Callback {
    pub const fn new(stub: extern "C" fn()) -> Self {
        let made = [const { AtomicPtr::new(std::ptr::null_mut()) }; _];
        Self { stub, made }
    }

    /// The target of `function`, if that is a thunk for this callback.
    ///
    /// # Safety
    ///
    /// It is null or the address of a function.
    pub unsafe fn target_of(&self, function: usize) -> Option<Target> {
        // SAFETY: the caller's promise.
        let target = (function != 0).then(|| unsafe { Target::at(function) })??;
        (target.routine == self.stub as usize).then_some(target)
    }

    /// The same target always gets the same thunk, as libraries compare their callbacks.
    fn thunk(&self, target: Target) -> Option<usize> {
        let list = &self.made[target.real / 16 % self.made.len()];
        loop {
            let first = list.load(Ordering::Acquire);
            // SAFETY: a list holds leaked boxes, which do not change once they are on it.
            let follow = |made: *mut Made| unsafe { made.as_ref() };
            for made in std::iter::successors(follow(first), |it| follow(it.next)) {
                // SAFETY: it is a thunk.
                let known = unsafe { Target::of_thunk(made.thunk) };
                if (known.context, known.real) == (target.context, target.real) {
                    return Some(made.thunk);
                }
            }
            let thunk = target.into_thunk()?;
            let made = entry::try_with(|_| Box::into_raw(Box::new(Made { thunk, next: first })))?;
            if (list.compare_exchange(first, made, Ordering::Release, Ordering::Relaxed)).is_ok() {
                return Some(thunk);
            }
        }
    }
}

impl Wrapped {
    /// What to give the library in place of `function`, so that `callback` runs around each call of it.
    /// Null stays null.
    pub fn wrap(self, callback: fn() -> &'static Callback, function: usize) -> usize {
        if function == 0 {
            return 0;
        }
        let callback = callback();
        // SAFETY: it is a function, as the library is about to call it, and so is what a thunk stands for.
        let unwrap = |function| unsafe { Target::at(function) };
        let mut layers = std::iter::successors(unwrap(function), |it| unwrap(it.real));
        if layers.any(|it| it.routine == callback.stub as usize) {
            return function;
        }
        let target = Target {
            routine: callback.stub as usize,
            real: function,
            context: std::ptr::from_ref(self.library) as usize,
        };
        callback.thunk(target).unwrap_or_else(|| {
            Warning::LibraryNotBound.raise();
            function
        })
    }

    /// Like [`wrap`](Self::wrap), but the thunk is a new one with a word of data, which `callback` gets
    /// from [`Closure::current_data`]. `None` if `function` is null or no thunk can be made. The caller
    /// is in the runtime, and so is whoever drops the closure.
    pub fn closure(self, callback: fn() -> &'static Callback, function: usize) -> Option<Closure> {
        let target = Target {
            routine: callback().stub as usize,
            real: (function != 0).then_some(function)?,
            context: std::ptr::from_ref(self.library) as usize,
        };
        let closure = Closure::new(target);
        if closure.is_none() {
            Warning::LibraryNotBound.raise();
        }
        closure
    }

    /// Has `callback` run around one virtual function of `object`, from now on and for every object of
    /// its class. `index` counts the slots of the virtual table.
    ///
    /// # Safety
    ///
    /// `object` is alive, and its class has that function.
    pub unsafe fn wrap_virtual(
        self,
        callback: fn() -> &'static Callback,
        object: usize,
        index: usize,
    ) {
        // SAFETY: such an object starts with the address of its table.
        let word = |at: usize| unsafe { AtomicUsize::from_ptr(at as _) }.load(Ordering::Acquire);
        let slot = word(object) + index * size_of::<usize>();
        let function = word(slot);
        let thunk = self.wrap(callback, function);
        if thunk != function
            && entry::try_with(|_| redirect::replace_word(slot, thunk)) != Some(true)
        {
            Warning::LibraryNotBound.raise();
        }
    }

    /// Moves `value` to the runtime's own memory, to be passed as a callback's data. The address may
    /// also be released to. `None` if the thread cannot enter the runtime.
    pub fn keep<T>(self, value: T) -> Option<*mut T> {
        entry::try_with(|_| Box::into_raw(Box::new(value)))
    }

    /// Frees what [`keep`](Self::keep) gave, and forgets what was released to it.
    ///
    /// # Safety
    ///
    /// Nothing uses `kept` again.
    pub unsafe fn discard<T>(self, kept: *mut T) {
        self.forgets(kept as usize);
        // SAFETY: the caller's promise.
        entry::try_with(|_| drop(unsafe { Box::from_raw(kept) }));
    }
}
