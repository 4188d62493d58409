//! liburing, which makes its system calls and mappings without the C library. Its inline functions are
//! instrumented, so their loads of the completions' tail are seen as any program's are.

use std::ffi::{c_int, c_uint};

use racewarden_detect::memory;
use racewarden_services::kernel::rings::{self, Layout, Name, Parameters, Queue};

use super::call::Wrapped;

/// `struct io_uring_sq`.
#[repr(C)]
struct Requests {
    head: usize,
    tail: usize,
    mask: usize,
    len: *const u32,
    others: [usize; 3],
    entries: usize,
    own_head: u32,
    /// The position after the last request that the program has been given to fill in.
    own_tail: u32,
    mapping_bytes: usize,
    mapping: usize,
    padding: [u32; 4],
}

/// `struct io_uring_cq`.
#[repr(C)]
struct Completions {
    head: usize,
    tail: usize,
    mask: usize,
    len: *const u32,
    others: [usize; 2],
    entries: usize,
    mapping_bytes: usize,
    mapping: usize,
    padding: [u32; 4],
}

/// The start of `struct io_uring`, which is the same in all of version 2.
#[repr(C)]
struct Ring {
    requests: Requests,
    completions: Completions,
    flags: u32,
    descriptor: c_int,
}

/// # Safety
///
/// `ring` has been set up.
unsafe fn name(ring: *const Ring) -> Name {
    // SAFETY: the caller's promise.
    Name::Tail(unsafe { (*ring).completions.tail })
}

/// The methods are `unsafe` because they follow `ring`, which must have been set up.
impl Wrapped {
    /// Passes on the status of a call that sets `ring` up.
    unsafe fn made_ring(self, ring: *const Ring, status: c_int) -> c_int {
        if status < 0 || self.is_internal() {
            return status;
        }
        // SAFETY: the call has filled it in, and no other thread has it yet.
        let Ring {
            requests,
            completions,
            flags,
            descriptor,
        } = unsafe { &*ring };
        // SAFETY: both words are mapped.
        let [request_count, completion_count] = unsafe { [*requests.len, *completions.len] };
        let layout = Layout {
            flags: *flags,
            requests: Queue {
                head: requests.head,
                tail: requests.tail,
                entries: requests.entries,
                len: request_count,
            },
            indices: 0,
            completions: Queue {
                head: completions.head,
                tail: completions.tail,
                entries: completions.entries,
                len: completion_count,
            },
        };
        let mappings = [
            (requests.mapping, requests.mapping_bytes),
            (completions.mapping, completions.mapping_bytes),
            (
                requests.entries,
                request_count as usize * layout.request_bytes(),
            ),
        ];
        self.with_thread(|thread, _| {
            mappings
                .into_iter()
                .for_each(|(start, len)| memory::forget(thread, start..start + len));
            rings::adopt(*descriptor, layout);
        });
        status
    }

    unsafe fn submits(self, ring: *const Ring) {
        // SAFETY: the caller's promise. Only one thread at a time may submit.
        let (name, tail) = unsafe { (name(ring), (*ring).requests.own_tail) };
        self.with_thread(|thread, _| rings::submits(thread, name, Some(tail)));
    }

    /// Passes on the result of a call that has looked for completions.
    unsafe fn reaped(self, ring: *const Ring, result: c_int) -> c_int {
        // SAFETY: the caller's promise.
        self.with_thread(|thread, _| rings::observes(thread, unsafe { name(ring) }));
        result
    }
}

library! { URING, sonames: ["liburing.so.2", "liburing-ffi.so.2"], own_calls: Checked; call, real;
    fn io_uring_queue_init["io_uring_queue_init", "io_uring_queue_init_params", "io_uring_queue_init_mem"](
        entries: c_uint, ring: *const Ring, a: usize, b: usize, c: usize,
    ) -> c_int {
        call.made_ring(ring, real(entries, ring, a, b, c))
    }

    fn io_uring_queue_mmap(descriptor: c_int, parameters: *const Parameters, ring: *mut Ring) -> c_int {
        let status = real(descriptor, parameters, ring);
        if status < 0 || call.is_internal() {
            return status;
        }
        // The library leaves these two to its caller.
        let whole = Ring { flags: (*parameters).flags, descriptor, ..ring.read() };
        call.made_ring(&whole, status)
    }

    fn io_uring_queue_exit(ring: *const Ring) {
        let tail = (*ring).completions.tail;
        call.with_thread(|_, _| rings::unmaps(tail..tail + 1));
        real(ring)
    }

    fn io_uring_submit["io_uring_submit", "io_uring_submit_and_get_events"](ring: *const Ring) -> c_int {
        call.submits(ring);
        real(ring)
    }

    fn io_uring_submit_and_wait[
        "io_uring_submit_and_wait", "io_uring_submit_and_wait_timeout", "io_uring_submit_and_wait_min_timeout",
        "io_uring_submit_and_wait_reg",
    ](ring: *const Ring, a: usize, b: usize, c: usize, d: usize, e: usize) -> c_int {
        call.submits(ring);
        call.reaped(ring, real(ring, a, b, c, d, e))
    }

    fn io_uring_wait_cqe[
        "__io_uring_get_cqe", "io_uring_wait_cqes", "io_uring_wait_cqes_min_timeout", "io_uring_wait_cqe_timeout",
        "io_uring_peek_batch_cqe", "io_uring_wait_cqe", "io_uring_wait_cqe_nr", "io_uring_peek_cqe", "io_uring_cq_ready",
    ](ring: *const Ring, a: usize, b: usize, c: usize, d: usize, e: usize) -> c_int {
        call.reaped(ring, real(ring, a, b, c, d, e))
    }

    fn io_uring_register_files(ring: *const Ring, files: *const c_int, count: c_uint) -> c_int {
        let status = real(ring, files, count);
        call.registered_files(name(ring), 0, files, if status < 0 { 0 } else { count });
        status
    }

    fn io_uring_register_files_tags(ring: *const Ring, files: *const c_int, tags: usize, count: c_uint) -> c_int {
        let status = real(ring, files, tags, count);
        call.registered_files(name(ring), 0, files, if status < 0 { 0 } else { count });
        status
    }

    fn io_uring_register_files_update["io_uring_register_files_update", "io_uring_register_files_update_tag"](
        ring: *const Ring, first: c_uint, files: *const c_int, a: usize, b: usize,
    ) -> c_int {
        let count = real(ring, first, files, a, b);
        call.registered_files(name(ring), first, files, count.max(0) as u32);
        count
    }

    fn io_uring_setup(entries: c_uint, parameters: *const Parameters) -> c_int {
        call.sets_up_ring(parameters, || real(entries, parameters))
    }

    fn io_uring_enter["io_uring_enter", "io_uring_enter2"](
        ring: c_int, submitted: c_uint, awaited: c_uint, flags: c_uint, a: usize, b: usize,
    ) -> c_int {
        call.enters_ring(ring, flags, || real(ring, submitted, awaited, flags, a, b))
    }

    fn io_uring_register(ring: c_int, opcode: c_uint, argument: usize, count: c_uint) -> c_int {
        call.registers_with_ring(ring, (opcode, argument, count), real(ring, opcode, argument, count))
    }
}
