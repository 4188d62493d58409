//! Mappings. A new one has no past but a write to its first page, and unmapping is a write to all.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::BorrowedFd;

use libc::{MAP_FAILED, MAP_FIXED, MREMAP_FIXED, off_t};
use racewarden_detect::aliases::{self, Backing, Position};
use racewarden_detect::{locks, memory};
use racewarden_services::kernel::rings;
use racewarden_services::sink;
use racewarden_store::blocks::Span;
use racewarden_store::map::mappable;
use racewarden_store::{shadow, tags};
use racewarden_sys::arch::PAGE_BYTES;
use racewarden_sys::os;
use rustix::fs::FileType;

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

/// The arguments of `mmap`.
#[derive(Clone, Copy)]
pub(super) struct Request {
    hint: Pointer,
    len: usize,
    access: c_int,
    flags: c_int,
    file: c_int,
    offset: off_t,
}

impl Request {
    pub(super) fn new(
        hint: Pointer,
        len: usize,
        access: c_int,
        flags: c_int,
        file: c_int,
        offset: off_t,
    ) -> Self {
        Self {
            hint,
            len,
            access,
            flags,
            file,
            offset,
        }
    }

    /// What the mapping that was made at `start` shows, if that is shared memory.
    fn position(self, start: usize) -> Option<Position> {
        if self.flags & libc::MAP_SHARED == 0 {
            return None;
        }
        if self.flags & libc::MAP_ANONYMOUS != 0 {
            return Some((Backing::fresh(), 0));
        }
        if rings::mapped(self.file, self.offset, start) {
            return None;
        }
        Some((
            os::keeping_errno(|| backing_of(self.file))?,
            self.offset as usize,
        ))
    }
}

/// `None` for a device other than `/dev/zero`.
fn backing_of(file: c_int) -> Option<Backing> {
    // SAFETY: it has just been mapped, so it is open.
    let status = rustix::fs::fstat(unsafe { BorrowedFd::borrow_raw(file) }).ok()?;
    match FileType::from_raw_mode(status.st_mode) {
        FileType::RegularFile => {
            // The file systems that reuse inodes at once count their uses. The others refuse this.
            let mut generation = 0_u64;
            // SAFETY: the request writes at most a `long`.
            unsafe { libc::ioctl(file, libc::FS_IOC_GETVERSION, &mut generation) };
            Some(Backing::File {
                device: status.st_dev,
                inode: status.st_ino,
                generation,
            })
        }
        FileType::CharacterDevice if status.st_rdev == rustix::fs::makedev(1, 5) => {
            Some(Backing::fresh())
        }
        _ => None,
    }
}

/// The end of the data segment, as the kernel has it.
fn program_break() -> usize {
    // SAFETY: the kernel refuses this address, and gives the present one.
    unsafe { libc::syscall(libc::SYS_brk, 0_usize) as usize }
}

impl Call {
    pub(super) fn maps(self, request: Request, map: impl FnOnce() -> Pointer) -> Pointer {
        let Request {
            hint,
            len,
            access,
            flags,
            ..
        } = request;
        if flags & MAP_FIXED != 0 {
            refuse_to_replace_shadow(hint, len);
            self.may_write(hint, len);
            self.with_thread(|_, _| rings::unmaps(pages(hint, len)));
        }
        let start = map();
        if start != MAP_FAILED {
            self.with_thread(|thread, _| {
                memory::forget(thread, pages(start, len));
                memory::share(thread, pages(start, len), request.position(start as usize));
            });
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

    pub(super) fn protects(self, start: Pointer, len: usize, access: c_int) {
        if access & libc::PROT_WRITE != 0 {
            self.may_write(start, len);
        }
    }

    /// Comes before the call, after which another thread may be given the addresses.
    fn gives_back(self, start: Pointer, len: usize) {
        let bytes = pages(start, len);
        if bytes.start.is_multiple_of(PAGE_BYTES) {
            self.with_thread(|thread, site| {
                rings::unmaps(bytes.clone());
                memory::unmap(thread, site, bytes.clone(), len);
                memory::share(thread, bytes, None);
            });
        }
    }

    pub(super) fn unmaps(self, start: Pointer, len: usize, unmap: impl FnOnce() -> c_int) -> c_int {
        // In glibc's heap a small block never starts a page, so the kernel would have refused.
        if Span::at(start as usize).is_some_and(|span| !span.is_large()) {
            os::set_errno(libc::EINVAL);
            return -1;
        }
        self.gives_back(start, len);
        unmap()
    }

    /// The pages that it leaves keep their shadow until they are mapped again, since by the time
    /// they are known another thread may have them.
    pub(super) fn remaps(
        self,
        (old, old_len): (Pointer, usize),
        len: usize,
        flags: c_int,
        target: Pointer,
        remap: impl FnOnce() -> Pointer,
    ) -> Pointer {
        if flags & MREMAP_FIXED != 0 {
            refuse_to_replace_shadow(target, len);
        }
        let position_at = |start: usize| aliases::mapping_at(start).map(|(_, position)| position);
        let position = self.with_thread(|_, _| position_at(old as usize)).flatten();
        let start = remap();
        if start == MAP_FAILED {
            return start;
        }
        let (mut gained, mut left) = (pages(start, len), pages(old, old_len));
        if start == old {
            (gained.start, left.start) = (left.end.min(gained.end), gained.end.min(left.end));
        }
        self.with_thread(|thread, site| {
            memory::forget(thread, gained);
            memory::share(thread, pages(start, len), position);
            let Some((backing, offset)) = position else {
                if start != old {
                    locks::moved(thread, site, pages(old, old_len.min(len)), start as usize);
                }
                return;
            };
            let is_unchanged =
                position_at(left.start) == Some((backing, offset + (left.start - old as usize)));
            if is_unchanged && flags & libc::MREMAP_DONTUNMAP == 0 {
                memory::share(thread, left, None);
            }
        });
        start
    }

    /// `attach` calls `shmat`.
    pub(super) fn attaches(self, segment: c_int, attach: impl FnOnce() -> Pointer) -> Pointer {
        let (start, mut status) = (attach(), MaybeUninit::<libc::shmid_ds>::uninit());
        // SAFETY: the status has room for the answer.
        let ask = || unsafe { libc::shmctl(segment, libc::IPC_STAT, status.as_mut_ptr()) };
        if start != MAP_FAILED && os::keeping_errno(ask) == 0 {
            // SAFETY: the kernel has filled it in.
            let bytes = pages(start, unsafe { status.assume_init() }.shm_segsz);
            self.with_thread(|thread, _| {
                memory::forget(thread, bytes.clone());
                memory::share(thread, bytes, Some((Backing::Segment(segment), 0)));
            });
        }
        start
    }

    /// `detach` calls `shmdt`.
    pub(super) fn detaches_segment(self, start: Pointer, detach: impl FnOnce() -> c_int) -> c_int {
        let mapping = self.with_thread(|_, _| aliases::mapping_at(start as usize));
        if let Some(Some((end, (Backing::Segment(_), 0)))) = mapping {
            self.gives_back(start, end - start as usize);
        }
        detach()
    }

    /// `change` may move the end of the data segment.
    pub(super) fn moves_break<R>(self, change: impl FnOnce() -> R) -> R {
        let old = program_break();
        let result = change();
        let new = program_break();
        if new > old {
            self.with_thread(|thread, _| memory::forget(thread, old..new));
        }
        result
    }
}

intercept! { call, real;
    fn mmap(hint: Pointer, len: usize, access: c_int, flags: c_int, file: c_int, offset: off_t) -> Pointer {
        call.maps(Request::new(hint, len, access, flags, file, offset), || real(hint, len, access, flags, file, offset))
    }

    fn mmap64(hint: Pointer, len: usize, access: c_int, flags: c_int, file: c_int, offset: off_t) -> Pointer {
        call.maps(Request::new(hint, len, access, flags, file, offset), || real(hint, len, access, flags, file, offset))
    }

    fn mprotect(start: Pointer, len: usize, access: c_int) -> c_int {
        call.protects(start, len, access);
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
        call.unmaps(start, len, || real(start, len))
    }

    fn mremap(old: Pointer, old_len: usize, len: usize, flags: c_int, target: Pointer) -> Pointer {
        call.remaps((old, old_len), len, flags, target, || real(old, old_len, len, flags, target))
    }

    fn shmat(segment: c_int, hint: Pointer, flags: c_int) -> Pointer {
        call.attaches(segment, || real(segment, hint, flags))
    }

    fn shmdt(start: Pointer) -> c_int {
        call.detaches_segment(start, || real(start))
    }

    fn brk(end: Pointer) -> c_int {
        call.moves_break(|| real(end))
    }

    fn sbrk(change: isize) -> Pointer {
        let old = real(change);
        if change > 0 && old != MAP_FAILED {
            call.with_thread(|thread, _| memory::forget(thread, mappable(old as usize, change as usize)));
        }
        old
    }
}
