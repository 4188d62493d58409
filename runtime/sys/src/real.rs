//! The addresses of the functions that interceptors stand in for.
//!
//! Each is looked up at its first call, in the symbol tables of the libraries that the program
//! started with. `dlsym` cannot do that: it takes the loader's lock, perhaps in a signal handler or
//! while a library's constructor waits for this thread, and it changes what `dlerror` says.
//!
//! Nothing here uses a library function, or compiles to one: that may be the one that is wanted.

use std::ffi::{CStr, c_char};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering};

use libc::Elf64_Sym;

/// A library's function.
#[repr(C)]
pub struct Real {
    /// First, because the function's `__wrap_` stub reads it. 0 until the function has been found,
    /// so assembly jumps to that stub and not through this word.
    address: AtomicUsize,
    name: &'static CStr,
    is_missing: AtomicBool,
}

impl Real {
    /// `name` ends in a NUL. Of a symbol with several versions, the default one is meant.
    pub const fn new(name: &'static str) -> Self {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else {
            panic!("the name does not end in a NUL");
        };
        Self {
            address: AtomicUsize::new(0),
            name,
            is_missing: AtomicBool::new(false),
        }
    }

    pub fn name(&self) -> &'static CStr {
        self.name
    }

    /// Whether any library has the function.
    pub fn exists(&self) -> bool {
        self.address.load(Ordering::Relaxed) != 0 || self.look_up().is_some()
    }

    /// Ends the process if no library has the function.
    #[inline(always)]
    pub fn address(&self) -> usize {
        match self.address.load(Ordering::Relaxed) {
            0 => self.bind(),
            address => address,
        }
    }

    #[cold]
    #[inline(never)]
    pub extern "C" fn bind(&self) -> usize {
        self.look_up().unwrap_or_else(|| {
            crate::fatal::fatal(&format!(
                "the program calls {:?}, which none of the libraries that it started with has",
                self.name
            ))
        })
    }

    #[cold]
    fn look_up(&self) -> Option<usize> {
        if self.is_missing.load(Ordering::Relaxed) {
            return None;
        }
        let found = libraries().find_map(|library| Symbols::of(library)?.find(self.name));
        let found = found.or_else(|| stand_in(self.name));
        match found {
            Some(address) => self.address.store(address, Ordering::Relaxed),
            None => self.is_missing.store(true, Ordering::Relaxed),
        }
        found
    }
}

/// Before glibc 2.33, `stat` and its relatives were linked into each program, where an interceptor now
/// takes their place. On x86-64 each is just a system call.
fn stand_in(name: &CStr) -> Option<usize> {
    unsafe extern "C" fn call<const NUMBER: libc::c_long>(
        a: usize,
        b: usize,
        c: usize,
        d: usize,
    ) -> i32 {
        // SAFETY: the arguments are the function's, and the kernel ignores those that it does not take.
        unsafe { libc::syscall(NUMBER, a, b, c, d) as i32 }
    }
    let function = match name.to_bytes() {
        [b's', b't', b'a', b't'] | [b's', b't', b'a', b't', b'6', b'4'] => {
            call::<{ libc::SYS_stat }> as *const ()
        }
        [b'l', b's', b't', b'a', b't', ..] => call::<{ libc::SYS_lstat }> as *const (),
        [b'f', b's', b't', b'a', b't', b'a', b't', ..] => {
            call::<{ libc::SYS_newfstatat }> as *const ()
        }
        [b'f', b's', b't', b'a', b't'] | [b'f', b's', b't', b'a', b't', b'6', b'4'] => {
            call::<{ libc::SYS_fstat }> as *const ()
        }
        [b'm', b'k', b'n', b'o', b'd'] => call::<{ libc::SYS_mknod }> as *const (),
        [b'm', b'k', b'n', b'o', b'd', b'a', b't'] => call::<{ libc::SYS_mknodat }> as *const (),
        _ => return None,
    };
    Some(function as usize)
}

/// `struct link_map` of `<link.h>`.
#[repr(C)]
struct Library {
    bias: usize,
    name: *const c_char,
    /// Pairs of a tag and a value, up to the tag 0.
    dynamic: *const [usize; 2],
    next: AtomicPtr<Library>,
}

/// The start of `struct r_debug`.
#[repr(C)]
struct Loader {
    version: i32,
    executable: &'static Library,
}

unsafe extern "C" {
    safe static _r_debug: Loader;
}

impl Library {
    fn next(&self) -> Option<&'static Self> {
        // SAFETY: callers stay among the first libraries, which are never unloaded.
        unsafe { self.next.load(Ordering::Relaxed).as_ref() }
    }

    /// The kernel's own library has functions with glibc's names that do not set `errno`.
    fn is_vdso(&self) -> bool {
        // SAFETY: the name is a C string.
        unsafe { starts_with(self.name, b"linux-vdso.") }
    }
}

/// Comes before the program can load another library, and so unload one during a lookup.
pub fn note_libraries() {
    let _ = libraries();
}

/// The libraries that the program started with, in the order in which the loader searches them.
fn libraries() -> impl Iterator<Item = &'static Library> {
    static LAST: AtomicPtr<Library> = AtomicPtr::new(null_mut());
    let mut last = LAST.load(Ordering::Relaxed).cast_const();
    if last.is_null() {
        let all = std::iter::successors(Some(_r_debug.executable), |library| library.next());
        last = all.last().unwrap_or(_r_debug.executable);
        LAST.store(last.cast_mut(), Ordering::Relaxed);
    }
    let next = move |library: &&Library| (!std::ptr::eq(*library, last)).then(|| library.next())?;
    std::iter::successors(next(&_r_debug.executable), next).filter(|library| !library.is_vdso())
}

/// # Safety
///
/// `string` is a C string, and `prefix` has no NUL before its last byte.
unsafe fn starts_with(string: *const c_char, prefix: &[u8]) -> bool {
    // SAFETY: every byte before this one was equal, and so not the NUL.
    let is_equal = |(index, &byte)| unsafe { string.add(index).read_volatile() } as u8 == byte;
    prefix.iter().enumerate().all(is_equal)
}

/// A library's dynamic symbols. See "Dynamic Section" in the System V ABI.
struct Symbols {
    library: &'static Library,
    table: *const Elf64_Sym,
    names: *const c_char,
}

const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_VERSYM: usize = 0x6fff_fff0;
const STT_GNU_IFUNC: u8 = 10;
const VERSYM_HIDDEN: u16 = 0x8000;

impl Library {
    /// The address that the dynamic section gives for `tag`. The loader may have added the bias.
    fn table<T>(&self, tag: usize) -> Option<*const T> {
        // SAFETY: the walk stops at the section's last entry.
        let entries = (0..).map(|index| unsafe { *self.dynamic.add(index) });
        let mut entries = entries.take_while(|entry| entry[0] != 0);
        let [_, address] = entries.find(|entry| entry[0] == tag)?;
        let bias = if address < self.bias { self.bias } else { 0 };
        Some((address + bias) as *const T)
    }
}

/// The indices that a symbol called `name` can have.
///
/// # Safety
///
/// The tables are those of a loaded module.
pub(crate) unsafe fn candidates(
    gnu_hash: Option<*const u32>,
    old: Option<*const [u32; 2]>,
    name: &[u8],
) -> std::ops::Range<usize> {
    let Some(words) = gnu_hash else {
        // SAFETY: the older table's second word is the number of symbols.
        return 0..old.map_or(0, |header| unsafe { (*header)[1] } as usize);
    };
    let step = |hash: u32, &byte: &u8| hash.wrapping_mul(33).wrapping_add(byte.into());
    let hash = name.iter().fold(5381, step) as usize;
    // SAFETY: the table is four words, a filter of double words, the buckets, and then a word
    // for each hashed symbol, whose lowest bit marks the last of a bucket.
    let word = |index: usize| unsafe { *words.add(index) } as usize;
    let (bucket_count, first_hashed, buckets) = (word(0), word(1), 4 + 2 * word(2));
    let is_last = |&index: &usize| word(buckets + bucket_count + index - first_hashed) & 1 != 0;
    match hash.checked_rem(bucket_count).map(|at| word(buckets + at)) {
        None | Some(0) => 0..0,
        Some(start) => start..(start..).find(is_last).unwrap_or(start) + 1,
    }
}

impl Symbols {
    fn of(library: &'static Library) -> Option<Self> {
        Some(Self {
            library,
            table: library.table(DT_SYMTAB)?,
            names: library.table(DT_STRTAB)?,
        })
    }

    /// Prefers the default version. A function that is only kept for old programs has none.
    fn find(&self, name: &CStr) -> Option<usize> {
        let versions = self.library.table::<u16>(DT_VERSYM);
        // SAFETY: the loader has used these tables, and a candidate is an index into them. The
        // value of an indirect function is a routine that gives its address.
        unsafe {
            let is_definition = |&index: &usize| {
                let symbol = &*self.table.add(index);
                let its_name = self.names.add(symbol.st_name as usize);
                symbol.st_shndx != 0 && starts_with(its_name, name.to_bytes_with_nul())
            };
            let is_old = |&index: &usize| {
                versions.is_some_and(|versions| *versions.add(index) & VERSYM_HIDDEN != 0)
            };
            let (gnu_hash, old) = (self.library.table(DT_GNU_HASH), self.library.table(DT_HASH));
            let definitions = candidates(gnu_hash, old, name.to_bytes()).filter(is_definition);
            let symbol = &*self.table.add(definitions.min_by_key(is_old)?);
            let address = self.library.bias.wrapping_add(symbol.st_value as usize);
            Some(match symbol.st_info & 0xf {
                STT_GNU_IFUNC => std::mem::transmute::<usize, extern "C" fn() -> usize>(address)(),
                _ => address,
            })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lookup_agrees_with_the_loader() {
        let (old, new) = (c"GLIBC_2.2.5", c"GLIBC_2.3.2");
        for (name, version) in [
            ("qsort\0", old),
            ("strlen\0", old),
            ("pthread_cond_wait\0", new),
            ("memcpy\0", c"GLIBC_2.14"),
            ("__xstat\0", old),
            ("gettimeofday\0", old),
            ("clock_gettime\0", c"GLIBC_2.17"),
        ] {
            // SAFETY: both are C strings.
            let expected =
                unsafe { libc::dlvsym(libc::RTLD_NEXT, name.as_ptr().cast(), version.as_ptr()) };
            assert_eq!(Real::new(name).address(), expected as usize, "{name}");
        }
        assert!(!Real::new("qsor\0").exists() && !Real::new("qsort_\0").exists());
    }
}
