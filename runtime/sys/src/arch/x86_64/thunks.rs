//! Entry points that are made at run time, each for one function.
//!
//! A thunk points r11, which holds no argument, at its [`Target`] and jumps to the routine that this
//! names. Every thunk is the same code, and its target lies one page after it, so no page is writable
//! while it is executable. Thunks are never freed: the program may keep their addresses. One that is
//! known to be done with may be given another target.

use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::mm::{self, MprotectFlags};

use super::PAGE_BYTES;

/// What a thunk's routine is given.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Target {
    pub routine: usize,
    /// The function that the thunk stands for.
    pub real: usize,
    /// For the routine's own use.
    pub context: usize,
}

pub(crate) const THUNK_BYTES: usize = 32;

const CODE: [&[u8]; 4] = [
    // endbr64
    &[0xf3, 0x0f, 0x1e, 0xfa],
    // lea r11, [rip + ...], which ends 11 bytes into the thunk
    &[0x4c, 0x8d, 0x1d],
    &(PAGE_BYTES as u32 - 11).to_le_bytes(),
    // jmp [r11]
    &[0x41, 0xff, 0x23],
];

/// The next unused thunk, or a multiple of the page size if there is none.
static NEXT: AtomicUsize = AtomicUsize::new(0);

impl Target {
    /// The address of a new thunk. `None` if the system gives no executable memory.
    pub fn into_thunk(self) -> Option<usize> {
        let advance = |next: usize| (!next.is_multiple_of(PAGE_BYTES)).then(|| next + THUNK_BYTES);
        let thunk = match NEXT.try_update(Ordering::Acquire, Ordering::Relaxed, advance) {
            Ok(thunk) => thunk,
            Err(_) => {
                let page = new_page()?;
                NEXT.store(page + THUNK_BYTES, Ordering::Release);
                page
            }
        };
        // SAFETY: the page after a thunk's is writable, and nobody else has been given this thunk.
        unsafe { ((thunk + PAGE_BYTES) as *mut Self).write(self) };
        Some(thunk)
    }

    /// The target of `function`, if that is a thunk.
    ///
    /// # Safety
    ///
    /// It is the address of a function.
    pub unsafe fn at(function: usize) -> Option<Self> {
        // SAFETY: a byte is read only while those before it are the start of an instruction or lead on to one.
        let is_at = |(at, &byte): (usize, &u8)| unsafe { *(at as *const u8) } == byte;
        let is_thunk = (function..).zip(CODE.into_iter().flatten()).all(is_at);
        // SAFETY: nothing but a thunk has this code.
        is_thunk.then(|| unsafe { Self::of_thunk(function) })
    }

    /// # Safety
    ///
    /// `thunk` came from [`into_thunk`](Self::into_thunk).
    pub unsafe fn of_thunk(thunk: usize) -> Self {
        // SAFETY: the caller's promise.
        unsafe { *((thunk + PAGE_BYTES) as *const Self) }
    }
}

/// Maps a page of thunks, and one for their targets.
fn new_page() -> Option<usize> {
    let access = mm::ProtFlags::READ | mm::ProtFlags::WRITE;
    // SAFETY: the kernel picks an unused address, and the first page is ours alone until it is sealed.
    unsafe {
        let start = mm::mmap_anonymous(
            std::ptr::null_mut(),
            2 * PAGE_BYTES,
            access,
            mm::MapFlags::PRIVATE,
        )
        .ok()?;
        let page = std::slice::from_raw_parts_mut(start.cast::<u8>(), PAGE_BYTES);
        for thunk in page.chunks_mut(THUNK_BYTES) {
            let code = CODE
                .into_iter()
                .flatten()
                .copied()
                .chain(std::iter::repeat(0xcc));
            thunk
                .iter_mut()
                .zip(code)
                .for_each(|(byte, code)| *byte = code);
        }
        mm::mprotect(start, PAGE_BYTES, MprotectFlags::READ | MprotectFlags::EXEC).ok()?;
        Some(start as usize)
    }
}

/// Defines the routine `$name` for thunks. It saves its return address in `tls::caller` and the address
/// of the [`Target`] in `tls::target`, and goes on to `$body`. It stands for the call in stacks.
#[macro_export]
macro_rules! wrapper_stub {
    ($name:expr, $body:path) => {
        std::arch::global_asm!(
            ".pushsection .text.racewarden_interceptors,\"ax\",@progbits",
            concat!(".hidden \"", $name, "\""),
            $crate::function_start!("32", concat!("\"", $name, "\"")),
            "mov fs:[__racewarden_target@tpoff], r11",
            $crate::save_caller!(),
            "jmp {body}",
            $crate::function_end!(concat!("\"", $name, "\"")),
            ".popsection",
            body = sym $body,
        );
    };
}
