//! Streams that call the program back. The callbacks run under the stream's lock, which glibc takes
//! unseen, so each comes after the last.

use std::ffi::c_void;

use racewarden_detect::{objects, sync};
use racewarden_services::entry;

use super::stdio::Stream;
use crate::intercept::table::Text;

/// Each takes the cookie and up to two more words.
type Callback = unsafe extern "C" fn(*mut c_void, usize, usize) -> isize;

/// `cookie_io_functions_t`: to read, write, seek and close.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Callbacks([Option<Callback>; 4]);

const CLOSE: usize = 3;

/// Takes the place of the program's cookie. Its address stands for the lock.
struct Cookie {
    own: *mut c_void,
    callbacks: Callbacks,
}

/// # Safety
///
/// `cookie` came from `fopencookie`, and is not used again.
unsafe fn discard(cookie: *mut c_void) {
    entry::with(|thread| {
        objects::reset(thread, cookie as usize);
        // SAFETY: the caller's promise.
        drop(unsafe { Box::from_raw(cookie.cast::<Cookie>()) });
    });
}

/// # Safety
///
/// glibc calls it as the callback of that index.
unsafe extern "C" fn under_lock<const INDEX: usize>(
    cookie: *mut c_void,
    a: usize,
    b: usize,
) -> isize {
    entry::with(|thread| sync::acquire(thread, cookie as usize));
    // SAFETY: the cookie is ours, and closing is the last that glibc does with it.
    unsafe {
        let Cookie { own, callbacks } = cookie.cast::<Cookie>().read();
        let result = callbacks.0[INDEX].map_or(0, |callback| callback(own, a, b));
        match INDEX {
            CLOSE => discard(cookie),
            _ => _ = entry::with(|thread| sync::release(thread, cookie as usize)),
        }
        result
    }
}

intercept! { call, real;
    fn fopencookie(own: *mut c_void, mode: Text, callbacks: Callbacks) -> Stream {
        let Some(cookie) = call.with_thread(|_, _| Box::into_raw(Box::new(Cookie { own, callbacks })).cast()) else {
            return real(own, mode, callbacks);
        };
        let [read, write, seek, _] = callbacks.0;
        let stream = real(cookie, mode, Callbacks([
            read.and(Some(under_lock::<0> as Callback)),
            write.and(Some(under_lock::<1> as Callback)),
            seek.and(Some(under_lock::<2> as Callback)),
            Some(under_lock::<CLOSE>),
        ]));
        if stream.is_null() {
            discard(cookie);
        }
        stream
    }
}
