//! POSIX asynchronous I/O. Making a request happens before finding that it is over. A write sends into
//! its descriptor's channel when it is requested, and a read receives when it is found to be over.
//!
//! The buffer belongs to the request from its start, so that is when it counts as accessed.

use std::ffi::c_int;

use libc::{EINPROGRESS, LIO_READ, LIO_WAIT, LIO_WRITE, aiocb};
use racewarden_detect::sync;

use super::table::{Effects, amount};

type Request = *const aiocb;

/// # Safety
///
/// `list` is null, or has `count` entries.
unsafe fn each(list: *const Request, count: c_int) -> impl Iterator<Item = Request> {
    let count = if list.is_null() { 0 } else { amount(count) };
    // SAFETY: the caller's promise.
    (0..count).map(move |index| unsafe { *list.add(index) })
}

impl Effects {
    /// With no `opcode`, the request has its own.
    unsafe fn requests(self, request: Request, opcode: Option<c_int>) {
        // SAFETY: see `Effects`.
        let Some(fields) = (unsafe { request.as_ref() }) else {
            return;
        };
        let (file, buffer) = (fields.aio_fildes, fields.aio_buf.cast::<u8>());
        self.get(&fields.aio_fildes);
        match opcode.unwrap_or(fields.aio_lio_opcode) {
            LIO_READ => {
                self.uses(file);
                self.sets(buffer, fields.aio_nbytes);
            }
            LIO_WRITE => {
                self.offers(buffer, fields.aio_nbytes);
                self.sends(file);
            }
            _ => {}
        }
        (self.0).with_thread(|thread, _| sync::release(thread, request as usize));
        self.0.asks_for_notification();
    }

    unsafe fn requests_all(self, list: *const Request, count: c_int) {
        // SAFETY: see `Effects`.
        unsafe { each(list, count).for_each(|request| self.requests(request, None)) };
        self.0.asks_for_notification();
    }

    unsafe fn finished(self, request: Request) {
        (self.0).with_thread(|thread, _| sync::acquire(thread, request as usize));
        // SAFETY: see `Effects`.
        let fields = unsafe { request.as_ref() };
        // glibc has noted what kind of request it was.
        if let Some(fields) = fields.filter(|it| it.aio_lio_opcode & !LARGE == LIO_READ) {
            self.received(fields.aio_fildes);
        }
    }

    /// Any of the requests may be the one that the caller has waited for.
    unsafe fn awaited(self, list: *const Request, count: c_int) {
        // SAFETY: see `Effects`.
        unsafe {
            let is_over =
                |&request: &Request| !request.is_null() && libc::aio_error(request) != EINPROGRESS;
            let errno = racewarden_sys::os::errno();
            each(list, count)
                .filter(is_over)
                .for_each(|request| self.finished(request));
            racewarden_sys::os::set_errno(errno);
        }
    }
}

/// glibc may add this to the opcode of a request that was made by a function with 64 in its name.
const LARGE: c_int = 128;

table! { result;
    aio_read aio_read64(request: Request) [requests(request, Some(LIO_READ))];
    aio_write aio_write64(request: Request) [requests(request, Some(LIO_WRITE))];
    aio_fsync aio_fsync64(_operation: c_int, request: Request) [requests(request, Some(libc::LIO_NOP))];
    lio_listio lio_listio64(mode: c_int, list: *const Request, count: c_int) -> c_int
        [requests_all(list, count)] if mode == LIO_WAIT => [awaited(list, count)];
    aio_error aio_error64(request: Request) -> c_int [] if result != EINPROGRESS => [finished(request)];
    aio_return aio_return64(request: Request) -> isize [] then [finished(request)];
    aio_suspend aio_suspend64(list: *const Request, count: c_int) -> c_int [] ok [awaited(list, count)];
}
