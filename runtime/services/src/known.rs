//! What the runtime knows of prebuilt libraries: the tables of their functions that it wraps.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;

use racewarden_sys::flag::Flag;

/// A wrapper, and the functions that it is for.
pub struct Function {
    /// Symbols, in which `*` stands for any characters. Every version of each is wrapped.
    pub patterns: &'static [&'static str],
    pub stub: extern "C" fn(),
}

/// What becomes of a library's own calls of `memcpy`, `malloc`, `free` and the like.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OwnCalls {
    /// They are accesses like the program's.
    Checked,
    /// They touch no memory, as far as the check goes: the library orders them by unseen means.
    Unchecked,
}

/// What only some libraries need.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extra {
    /// The library's direct calls of the table's functions are wrapped too. Each must call something
    /// else, or a caller in the same file might count on registers that it leaves alone.
    DirectCalls,
    /// Its headers synchronise in ways that are recognised from debug information.
    Headers,
}

/// One library's table.
pub struct Library {
    /// How its sonames begin.
    pub sonames: &'static [&'static str],
    pub own_calls: OwnCalls,
    pub extras: &'static [Extra],
    /// The symbols that its wrappers need besides their own, as patterns.
    pub helpers: &'static [&'static str],
    /// A symbol that a module imports only if it has inlined the library's code and so passes the
    /// wrappers by, and the setting that causes that.
    pub bypassed: Option<(&'static str, &'static str)>,
    /// Of two that fit a symbol, the first has it.
    pub functions: &'static [Function],
}

/// A loaded copy of a library. It is never freed, since its thunks are not.
pub struct Instance {
    pub extent: std::ops::Range<usize>,
    /// The helpers that this copy has, and their addresses.
    pub helpers: Vec<(&'static str, usize)>,
    /// Addresses for wrappers to release to, where the library has one object for the whole process.
    pub keys: [AtomicU64; 8],
}

/// Whether a library with [`Extra::Headers`] has been loaded.
pub(crate) static READS_HEADERS: Flag = Flag::off();

static LIBRARIES: OnceLock<&'static [&'static Library]> = OnceLock::new();

/// Called once, at the start.
pub fn declare(libraries: &'static [&'static Library]) {
    LIBRARIES.get_or_init(|| libraries);
}

/// The tables for the library with this soname.
pub fn tables_for(soname: &[u8]) -> impl Iterator<Item = &'static Library> {
    let all = LIBRARIES.get().copied().unwrap_or_default().iter().copied();
    all.filter(|it| (it.sonames.iter()).any(|start| soname.starts_with(start.as_bytes())))
}

/// Whether the library with this soname orders its own calls by unseen means.
pub fn has_unchecked_calls(soname: &[u8]) -> bool {
    tables_for(soname).any(|it| it.own_calls == OwnCalls::Unchecked)
}
