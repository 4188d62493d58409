//! Mappings. A new one has no past but a write to its first page, and unmapping is a write to all.

use std::ffi::{c_int, c_void};
use std::ops::Range;

use libc::{MAP_FAILED, MAP_FIXED, MREMAP_FIXED, off_t};
use racewarden_detect::memory;
use racewarden_services::sink;
use racewarden_store::blocks::Span;
use racewarden_store::map::mappable;
use racewarden_store::{shadow, tags};
use racewarden_sys::arch::PAGE_BYTES;
use racewarden_sys::os;

use super::Call;
use super::malloc::Pointer;

fn pages(start: Pointer, len: usize) -> Range<usize> {
    mappable(
        start as usize,
        len.checked_next_multiple_of(PAGE_BYTES).unwrap_or(len),
    )
}

fn refuse_to_replace_shadow(start: Pointer, len: usize) {
    if shadow::overlaps(&pages(start, len)) || tags::overlaps(&pages(start, len)) {
        sink::fatal(&format!(
            "the program maps {len} bytes at the fixed address {start:p}, which it has not \
             reserved, and where Racewarden's shadow memory lies"
        ));
    }
}

impl Call {
    fn maps(
        self,
        hint: Pointer,
        len: usize,
        (access, flags): (c_int, c_int),
        map: impl FnOnce() -> Pointer,
    ) -> Pointer {
        if flags & MAP_FIXED != 0 {
            refuse_to_replace_shadow(hint, len);
            self.may_write(hint, len);
        }
        let start = map();
        if start != MAP_FAILED {
            self.with_thread(|thread, _| memory::forget(thread, pages(start, len)));
            // The rest may never be used, and its shadow would take twice its size.
            if access & libc::PROT_WRITE != 0 && flags & libc::MAP_ANONYMOUS != 0 {
                self.writes(start, len.min(PAGE_BYTES));
            }
        }
        start
    }

    fn may_write(self, start: Pointer, len: usize) {
        self.with_thread(|thread, _| memory::may_write(thread, pages(start, len)));
    }

    /// Comes before the call, after which another thread may be given the addresses.
    fn unmaps(self, start: Pointer, len: usize) {
        let bytes = pages(start, len);
        if bytes.start.is_multiple_of(PAGE_BYTES) {
            self.with_thread(|thread, site| memory::unmap(thread, site, bytes, len));
        }
    }
}

intercept! { call, real;
    fn mmap(hint: Pointer, len: usize, access: c_int, flags: c_int, file: c_int, offset: off_t) -> Pointer {
        call.maps(hint, len, (access, flags), || real(hint, len, access, flags, file, offset))
    }

    fn mmap64(hint: Pointer, len: usize, access: c_int, flags: c_int, file: c_int, offset: off_t) -> Pointer {
        call.maps(hint, len, (access, flags), || real(hint, len, access, flags, file, offset))
    }

    fn mprotect(start: Pointer, len: usize, access: c_int) -> c_int {
        if access & libc::PROT_WRITE != 0 {
            call.may_write(start, len);
        }
        real(start, len, access)
    }

    /// Locking every mapping would lock the shadow too, which is far larger than any limit. So this only
    /// checks its flags.
    fn mlockall(flags: c_int) -> c_int {
        const WHEN: c_int = libc::MCL_CURRENT | libc::MCL_FUTURE;
        let is_valid = flags & WHEN != 0 && flags & !(WHEN | libc::MCL_ONFAULT) == 0;
        racewarden_services::explore::with_errno(if is_valid { 0 } else { libc::EINVAL })
    }

    fn munmap(start: Pointer, len: usize) -> c_int {
        // In glibc's heap a small block never starts a page, so the kernel would have refused.
        if Span::at(start as usize).is_some_and(|span| !span.is_large()) {
            os::set_errno(libc::EINVAL);
            return -1;
        }
        call.unmaps(start, len);
        real(start, len)
    }

    /// The pages that it leaves keep their shadow until they are mapped again, since by the time
    /// they are known another thread may have them.
    fn mremap(old: Pointer, old_len: usize, len: usize, flags: c_int, target: *mut c_void) -> Pointer {
        if flags & MREMAP_FIXED != 0 {
            refuse_to_replace_shadow(target, len);
        }
        let start = real(old, old_len, len, flags, target);
        if start != MAP_FAILED {
            let mut new = pages(start, len);
            if start == old {
                new.start = pages(old, old_len).end.min(new.end);
            }
            call.with_thread(|thread, _| memory::forget(thread, new));
        }
        start
    }
}
