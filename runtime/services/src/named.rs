//! The libraries that `--sync-library` names. Each is one object to release to and acquire from.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, Ordering};

use racewarden_detect::thread::Fast;
use racewarden_sys::arch::passage;
use racewarden_sys::modules::Loaded;
use racewarden_sys::options;

/// A name of the option's.
pub struct Named {
    pub name: &'static str,
    /// Whether a library has fitted it.
    pub(crate) is_found: AtomicBool,
    key: AtomicU64,
}

impl Named {
    /// What its threads release to.
    pub fn key(&self) -> usize {
        self.key.as_ptr() as usize
    }
}

/// The names, and the routine for their functions' thunks.
static NAMED: OnceLock<(Vec<Named>, usize)> = OnceLock::new();

pub(crate) type Extents = Vec<(Range<usize>, &'static Named)>;

/// Where the bound libraries lie. An outdated list is leaked, since threads read it without a lock.
static EXTENTS: AtomicPtr<Extents> = AtomicPtr::new(std::ptr::null_mut());

/// Called once, at the start, if the option is given.
pub fn declare(routine: usize) {
    let names = options::get().sync_libraries.iter().map(|name| Named {
        name,
        is_found: AtomicBool::new(false),
        key: AtomicU64::new(0),
    });
    NAMED.get_or_init(|| (names.collect(), routine));
}

pub(crate) fn all() -> &'static [Named] {
    NAMED.get().map_or(&[], |it| &it.0)
}

pub(crate) fn routine() -> usize {
    NAMED.get().map_or(0, |it| it.1)
}

/// The names that fit `module`.
pub(crate) fn names_of(module: &Loaded<'_>) -> impl Iterator<Item = &'static Named> {
    let fits_module = |it: &&Named| {
        let mut spellings = [module.soname(), module.file_name()].into_iter();
        !module.name.is_empty() && spellings.any(|library| fits(it.name, library))
    };
    all().iter().filter(fits_module)
}

/// `libfoo.so.1` fits that name with a folder or a longer version, and without its version, its
/// extension or its `lib`.
fn fits(name: &str, library: &[u8]) -> bool {
    let name = name.rsplit('/').next().unwrap_or(name).as_bytes();
    let extends = |long: &[u8], short| matches!(long.strip_prefix(short), Some([] | [b'.', ..]));
    let bare = library.strip_prefix(b"lib").unwrap_or(library);
    extends(library, name) || extends(bare, name) || extends(name, library)
}

fn extents() -> &'static [(Range<usize>, &'static Named)] {
    // SAFETY: the pointer is null or a leaked box.
    unsafe { EXTENTS.load(Ordering::Acquire).as_ref() }.map_or(&[], Vec::as_slice)
}

/// The caller has the loader's list locked.
pub(crate) fn set_extents(new: Extents) {
    if !new
        .iter()
        .map(|it| &it.0)
        .eq(extents().iter().map(|it| &it.0))
    {
        EXTENTS.store(Box::into_raw(Box::new(new)), Ordering::Release);
    }
}

/// The named library that holds `pc`.
#[inline]
pub fn at(pc: usize) -> Option<&'static Named> {
    extents()
        .iter()
        .find(|it| it.0.contains(&pc))
        .map(|it| it.1)
}

/// The named library that the thread was in, leaving aside its innermost `skipped` calls. It may have
/// gone on to other code that is not instrumented.
#[inline]
pub fn entered(fast: &Fast, skipped: usize) -> Option<&'static Named> {
    let mut calls = fast.calls().marks().skip(skipped);
    calls.next().filter(|it| it.pc() == passage::marker())?;
    at(calls.next()?.pc())
}

#[cfg(test)]
mod tests {
    use super::fits;

    #[test]
    fn a_name_may_be_spelt_in_the_usual_ways() {
        for name in [
            "libuv.so.1",
            "libuv.so",
            "libuv",
            "uv",
            "/opt/libuv.so.1.0.0",
        ] {
            assert!(fits(name, b"libuv.so.1"), "{name}");
        }
        for name in ["libuv.so.10", "libuv.so.2", "libu", "u", "libuvw", "lib"] {
            assert!(!fits(name, b"libuv.so.1"), "{name}");
        }
    }
}
