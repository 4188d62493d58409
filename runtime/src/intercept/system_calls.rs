//! The system calls that a program makes through `syscall`, other than those on futexes and processes.

use std::ffi::{c_int, c_long, c_uint};

use racewarden_services::explore;
use racewarden_services::kernel::membarrier;
use racewarden_services::kernel::rings::{self, Name, Parameters};
use racewarden_sys::imports;

use super::Call;
use super::malloc::Pointer;
use super::mmap::Request;

/// `struct io_uring_rsrc_register`.
#[repr(C)]
struct Registration {
    count: u32,
    flags: u32,
    reserved: u64,
    files: *const c_int,
}

/// The start of `struct io_uring_rsrc_update`, and of its second version.
#[repr(C)]
struct Update {
    first: u32,
    reserved: u32,
    files: *const c_int,
}

impl Call {
    /// # Safety
    ///
    /// The arguments are the program's, and `real` makes the call.
    pub(super) unsafe fn makes_system_call(
        self,
        number: c_long,
        [a, b, c, d, e, f]: [usize; 6],
        real: impl FnOnce() -> c_long,
    ) -> c_long {
        let (start, id) = (a as Pointer, a as c_int);
        // SAFETY: the caller's promise.
        unsafe {
            match number {
                libc::SYS_mmap => {
                    let request =
                        Request::new(start, b, c as c_int, d as c_int, e as c_int, f as i64);
                    self.maps(request, || real() as Pointer) as c_long
                }
                libc::SYS_munmap => self.unmaps(start, b, || real() as c_int).into(),
                libc::SYS_mremap => self.remaps((start, b), c, d as c_int, e as Pointer, || {
                    real() as Pointer
                }) as c_long,
                libc::SYS_mprotect | libc::SYS_pkey_mprotect => {
                    self.protects(start, b, c as c_int);
                    real()
                }
                libc::SYS_shmat => self.attaches(id, || real() as Pointer) as c_long,
                libc::SYS_shmdt => self.detaches_segment(start, || real() as c_int).into(),
                libc::SYS_brk => self.moves_break(real),
                libc::SYS_semop | libc::SYS_semtimedop => {
                    self.operates(id, b as _, c, || real() as c_int).into()
                }
                libc::SYS_semctl => self
                    .controls_set(id, b as c_int, c as c_int, || real() as c_int)
                    .into(),
                libc::SYS_membarrier => self.asks_for_barrier(id, real),
                libc::SYS_io_uring_setup => self.sets_up_ring(b as _, || real() as c_int).into(),
                libc::SYS_io_uring_enter => {
                    self.enters_ring(id, d as c_uint, || real() as c_int).into()
                }
                libc::SYS_io_uring_register => self
                    .registers_with_ring(id, (b as c_uint, c, d as c_uint), real() as c_int)
                    .into(),
                _ => real(),
            }
        }
    }

    /// A prebuilt library pairs its barriers with operations that are not seen. They would only order
    /// the program's unrelated atomics.
    fn asks_for_barrier(self, command: c_int, real: impl FnOnce() -> c_long) -> c_long {
        if explore::is_on() {
            explore::fences_every_thread();
        }
        let is_instrumented =
            |_: &mut _, _| imports::module_at(self.site.pc).is_some_and(|it| it.is_instrumented);
        if self.with_thread(is_instrumented) != Some(true) {
            return real();
        }
        let barriers = [
            libc::MEMBARRIER_CMD_GLOBAL,
            libc::MEMBARRIER_CMD_GLOBAL_EXPEDITED,
            libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED,
            libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED_SYNC_CORE,
            libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED_RSEQ,
        ];
        if !barriers.contains(&command) {
            membarrier::announce();
            return real();
        }
        self.with_thread(|thread, _| membarrier::begins(thread));
        let status = real();
        if status == 0 {
            self.with_thread(|thread, _| membarrier::ended(thread));
        }
        status
    }

    /// # Safety
    ///
    /// `real` makes the call `io_uring_setup` with `parameters`.
    pub(crate) unsafe fn sets_up_ring(
        self,
        parameters: *const Parameters,
        real: impl FnOnce() -> c_int,
    ) -> c_int {
        let ring = real();
        if ring >= 0 {
            // SAFETY: the kernel has filled them in.
            self.with_thread(|_, _| rings::set_up(ring, unsafe { &*parameters }));
        }
        ring
    }

    pub(crate) fn enters_ring(
        self,
        ring: c_int,
        flags: c_uint,
        real: impl FnOnce() -> c_int,
    ) -> c_int {
        const AWAITS_COMPLETIONS: c_uint = 1;
        /// The number is an index of the thread's, and no descriptor.
        const REGISTERED_RING: c_uint = 1 << 4;
        if flags & REGISTERED_RING != 0 {
            return real();
        }
        self.with_thread(|thread, _| rings::submits(thread, Name::Descriptor(ring), None));
        let result = real();
        if flags & AWAITS_COMPLETIONS != 0 {
            self.with_thread(|thread, _| rings::observes(thread, Name::Descriptor(ring)));
        }
        result
    }

    /// Passes on the `result` of `io_uring_register`.
    ///
    /// # Safety
    ///
    /// The arguments are those of that call.
    pub(crate) unsafe fn registers_with_ring(
        self,
        ring: c_int,
        (opcode, argument, count): (c_uint, usize, c_uint),
        result: c_int,
    ) -> c_int {
        const FILES: c_uint = 2;
        const FILES_UPDATE: c_uint = 6;
        const FILES2: c_uint = 13;
        const FILES_UPDATE2: c_uint = 14;
        // SAFETY: the kernel has read an argument of the type that goes with the opcode.
        unsafe {
            let (first, files, count) = match opcode {
                _ if result < 0 => return result,
                FILES => (0, argument as *const c_int, count),
                FILES2 => {
                    let registration = &*(argument as *const Registration);
                    (0, registration.files, registration.count)
                }
                FILES_UPDATE | FILES_UPDATE2 => {
                    let update = &*(argument as *const Update);
                    (update.first, update.files, result as u32)
                }
                _ => return result,
            };
            self.registered_files(Name::Descriptor(ring), first, files, count);
        }
        result
    }

    /// # Safety
    ///
    /// `files` is null, or there are `count` of them.
    pub(crate) unsafe fn registered_files(
        self,
        ring: Name,
        first: u32,
        files: *const c_int,
        count: u32,
    ) {
        if !files.is_null() {
            // SAFETY: the caller's promise.
            let files = unsafe { std::slice::from_raw_parts(files, count as usize) };
            self.with_thread(|thread, _| rings::registered(thread, ring, first, files));
        }
    }
}
