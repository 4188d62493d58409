//! Tells from the names of functions which code belongs to Rust's locks.
//!
//! Those locks are plain atomics and a futex, so only debug information sets them apart. Each
//! return address is looked up once, and only in modules that hold Rust code.

use racewarden_engine::{LockMode, lockset};
use racewarden_symbolize::{Module, Symbolizer};
use racewarden_sys::lock::Mutex;
use racewarden_sys::rank;
use racewarden_sys::signals::with_signals_blocked;
use racewarden_sys::warning::Warning;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::symbols::{self, LargeStack};

/// A type whose methods are recognised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Mutex,
    RwLock,
    Condvar,
}

/// What a method does, if it is the one that was called from outside its type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Takes the lock, waiting for as long as it must.
    Lock(LockMode),
    /// Takes the lock at once or within some time, or fails.
    TryLock(LockMode),
    /// Gives up a hold in this mode, or in either.
    Unlock(Option<LockMode>),
    /// Gives up the hold, and has the lock in this mode without a break.
    Convert(LockMode),
    Wait,
    Notify,
    Other,
}

/// A function, inlined or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame {
    /// `is_slow` marks the part that may block or wake others. It is never inlined.
    Method {
        family: Family,
        role: Role,
        is_slow: bool,
        /// A reader does not wait behind a writer.
        passes_writers: bool,
    },
    /// The queues under parking_lot's types.
    Parker,
    /// A lock type that programs name. It does nothing atomic but for poisoning.
    Wrapper,
    /// Counts a scoped thread that is about to be created.
    ScopedSpawn,
    /// `thread::scope`, which waits for that count to fall and joins no thread.
    Scope,
    /// The loop of libtest that waits for tests.
    Harness,
    /// Counts a panic that has begun.
    Panic,
    /// A channel or a task queue, whose locks hand data over by design.
    Channel,
    /// The rest of `std`, and the layers over parking_lot's raw locks.
    Library,
    Program,
}

const FAMILIES: [(&str, Family); 7] = [
    ("std::sys::sync::mutex::futex::Mutex", Family::Mutex),
    ("std::sys::sync::rwlock::futex::RwLock", Family::RwLock),
    ("std::sys::sync::condvar::futex::Condvar", Family::Condvar),
    ("parking_lot::raw_mutex::RawMutex", Family::Mutex),
    ("parking_lot::raw_rwlock::RawRwLock", Family::RwLock),
    ("parking_lot::condvar::Condvar", Family::Condvar),
    ("parking_lot::raw_condvar::RawCondvar", Family::Condvar),
];

/// Code that only passes calls on.
const GLUE: [&str; 6] = [
    "core::",
    "std::thread::local::",
    "std::sys::thread_local::",
    "std::sys::pal::unix::futex::",
    "std::sys::futex::",
    "std::sys::sync::futex::",
];

const WRAPPERS: [&str; 6] = [
    "std::sync::poison::mutex::Mutex<",
    "std::sync::poison::rwlock::RwLock<",
    "std::sync::mutex::Mutex<",
    "std::sync::rwlock::RwLock<",
    "std::sync::nonpoison::mutex::Mutex<",
    "std::sync::nonpoison::rwlock::RwLock<",
];

const CHANNELS: [&str; 8] = [
    "std::sync::mpmc::",
    "crossbeam_channel::",
    "flume::",
    "async_channel::",
    "futures_channel::",
    "event_listener::",
    "tokio::",
    "rayon_core::",
];

/// The last part of a path that is not a closure or a list of generic arguments.
fn method_name(path: &str) -> &str {
    let mut depth = 0usize;
    let is_nested = |c: char| {
        depth = if c == '<' { depth + 1 } else { depth };
        let nested = depth != 0;
        depth = if c == '>' {
            depth.saturating_sub(1)
        } else {
            depth
        };
        nested || c == ':'
    };
    path.split(is_nested)
        .filter(|part| !part.is_empty() && !part.starts_with('{'))
        .last()
        .unwrap_or("")
}

fn role(family: Family, method: &str) -> Role {
    let has = |part: &str| method.contains(part);
    let is_shared = family == Family::RwLock && (has("read") || has("shared") || has("upgradable"));
    let mode = if is_shared {
        LockMode::Shared
    } else {
        LockMode::Exclusive
    };
    match family {
        Family::Condvar if has("notify") => Role::Notify,
        Family::Condvar if has("wait") => Role::Wait,
        Family::Condvar => Role::Other,
        _ if has("downgrade") => Role::Convert(LockMode::Shared),
        _ if has("upgrade") => Role::Convert(LockMode::Exclusive),
        _ if has("unlock") => Role::Unlock(Some(mode).filter(|_| !has("upgradable"))),
        _ if method.starts_with("try_") => Role::TryLock(mode),
        _ if method.starts_with("lock")
            || method.starts_with("read")
            || method.starts_with("write") =>
        {
            Role::Lock(mode)
        }
        _ => Role::Other,
    }
}

/// `None` for glue. `declared` is the function's name in the debug information.
fn classify(function: &str, declared: &str) -> Option<Frame> {
    let path = function.trim_start_matches('<');
    let is_in = |prefixes: &[&str]| prefixes.iter().any(|prefix| path.starts_with(prefix));
    let method = method_name(function);
    if let Some(&(_, family)) = FAMILIES.iter().find(|(name, _)| path.starts_with(name)) {
        let is_slow = [
            "contended",
            "slow",
            "wake",
            "wait_optional_timeout",
            "wait_until_internal",
        ];
        let is_slow =
            is_slow.iter().any(|part| method.contains(part)) && !method.starts_with("try_lock");
        return Some(Frame::Method {
            family,
            role: role(family, method),
            // parking_lot 0.12 has methods for this, and 0.13 a generic argument.
            passes_writers: method.contains("recursive") || declared.ends_with("<true>"),
            is_slow,
        });
    }
    let is_primitive = path
        .split_once(" as core::")
        .is_some_and(|(own, _)| !own.contains("::"));
    Some(if is_in(&GLUE) || is_primitive {
        return None;
    } else if lockset::is_lock_queue(path) {
        Frame::Parker
    } else if is_in(&["std::thread::scoped::"]) && method == "increment_num_running_threads" {
        Frame::ScopedSpawn
    } else if is_in(&["std::thread::scoped::"]) && method == "scope" {
        Frame::Scope
    } else if is_in(&WRAPPERS) && ["lock", "read", "write"].contains(&method) {
        Frame::Wrapper
    } else if is_in(&["test::run_tests", "test::console::run_tests_console"]) {
        Frame::Harness
    } else if is_in(&["std::panicking::panic_count::increase"]) {
        Frame::Panic
    } else if is_in(&CHANNELS) {
        Frame::Channel
    } else if is_in(&["std::", "alloc::", "lock_api::", "parking_lot::"]) {
        Frame::Library
    } else {
        Frame::Program
    })
}

/// The functions at one return address, innermost first and without glue.
pub type Frames = &'static [Frame];

const PROGRAM: Frames = &[Frame::Program];

pub struct Catalogue {
    known: FxHashMap<usize, Frames>,
    /// Each module that has been met, and whether it holds Rust code.
    modules: Vec<(Module, bool)>,
}

pub static CATALOGUE: Mutex<Catalogue, { rank::RUST_FRAMES }> = Mutex::new(Catalogue {
    known: FxHashMap::with_hasher(FxBuildHasher),
    modules: Vec::new(),
});

pub static SYMBOLIZER: Mutex<(Symbolizer, LargeStack), { rank::RUST_SYMBOLIZER }> =
    Mutex::new((Symbolizer::new(), LargeStack::unmapped()));

/// The module of `pc`, and whether it holds Rust code.
fn module_at(pc: usize) -> Option<(Module, bool)> {
    let holds_pc = |module: &Module| module.contains(pc as u64);
    let known = CATALOGUE
        .lock()
        .modules
        .iter()
        .find(|known| holds_pc(&known.0))
        .cloned();
    known.or_else(|| {
        // No lock of ours is held, as the program may be calling us with the loader's.
        let mut found = None;
        with_signals_blocked(|| {
            found = symbols::modules().into_iter().find(holds_pc).map(|module| {
                let has_rust = racewarden_symbolize::has_rust_code(&module);
                (module, has_rust)
            });
        });
        CATALOGUE.lock().modules.extend(found.clone());
        found
    })
}

/// The module of `pc`, if it holds Rust code.
fn rust_module(pc: usize) -> Option<Module> {
    module_at(pc).and_then(|(module, has_rust)| has_rust.then_some(module))
}

pub(super) fn is_in_rust_module(pc: usize) -> bool {
    rust_module(pc).is_some()
}

/// The functions at the return address `pc`, innermost first, in any language.
pub(crate) fn source_frames(pc: usize) -> Vec<racewarden_symbolize::Frame> {
    module_at(pc).map_or_else(Vec::new, |(module, _)| source_frames_in(&module, pc))
}

/// The runtime, C code and what rustc generates, such as `main` and `__rust_try`, need none.
fn lacks_debug_information(frame: &racewarden_symbolize::Frame) -> bool {
    let is_rust = |name: &str| {
        // rustup ships the crates that print a backtrace without debug information. They take no lock.
        const OF_BACKTRACES: [&str; 6] = [
            "addr2line::",
            "adler2::",
            "gimli::",
            "miniz_oxide::",
            "object::",
            "rustc_demangle::",
        ];
        let path = name.trim_start_matches('<');
        let mut words = name.split(['<', '>', ' ', '&', '(', '[', ',']);
        !words.any(|word| OF_BACKTRACES.iter().any(|it| word.starts_with(it)))
            && path.contains("::")
            && !path.starts_with("racewarden_")
            && !path.starts_with("__rustc::")
    };
    frame.file.is_none()
        && frame.declared_name.is_none()
        && frame.function.as_deref().is_none_or(is_rust)
}

fn source_frames_in(module: &Module, pc: usize) -> Vec<racewarden_symbolize::Frame> {
    let mut frames = Vec::new();
    let (symbolizer, stack) = &mut *SYMBOLIZER.lock();
    stack.run(|| frames = symbolizer.code(module, pc as u64 - 1).frames);
    frames
}

/// The instrumented standard library has an index of its functions, but for those of `core`.
fn indexed_frames_in(module: &Module, pc: usize) -> Option<Vec<racewarden_symbolize::Frame>> {
    let mut frames = None;
    let (symbolizer, stack) = &mut *SYMBOLIZER.lock();
    stack.run(|| frames = symbolizer.indexed_frames(module, pc as u64 - 1));
    frames
}

/// The innermost function at the return address `pc`, if that is in Rust code.
pub fn innermost(pc: usize) -> Option<racewarden_symbolize::Frame> {
    source_frames_in(&rust_module(pc)?, pc).into_iter().next()
}

fn read_debug_information(module: &Module, pc: usize) -> Frames {
    let frames = indexed_frames_in(module, pc).unwrap_or_else(|| {
        let frames = source_frames_in(module, pc);
        if frames.iter().all(lacks_debug_information) {
            Warning::RustWithoutDebugInformation.raise();
        }
        frames
    });
    let frames = frames.iter().filter_map(|frame| {
        let [function, declared] =
            [&frame.function, &frame.declared_name].map(|name| name.as_deref().unwrap_or(""));
        classify(function, declared)
    });
    frames.collect::<Vec<Frame>>().leak()
}

/// What lies at `pc`.
pub fn at(pc: usize) -> Frames {
    let known = CATALOGUE.lock().known.get(&pc).copied();
    known.unwrap_or_else(|| {
        let frames = rust_module(pc).map_or(PROGRAM, |module| read_debug_information(&module, pc));
        CATALOGUE.lock().known.insert(pc, frames);
        frames
    })
}

/// Whether `stack`, read outwards, comes to `wanted` before it comes to the program's own code.
pub fn is_called_by(stack: &[u64], wanted: Frame) -> bool {
    let frames = stack.iter().flat_map(|&pc| at(pc as usize));
    frames
        .take_while(|&&frame| frame != Frame::Program)
        .any(|&frame| frame == wanted)
}

#[cfg(test)]
mod tests {
    use super::*;
    use LockMode::{Exclusive, Shared};

    #[test]
    fn methods_are_recognised_in_both_manglings() {
        for (name, expected, slow) in [
            (
                "<std::sys::sync::mutex::futex::Mutex>::lock",
                Role::Lock(Exclusive),
                false,
            ),
            (
                "std::sys::sync::mutex::futex::Mutex::lock_contended",
                Role::Lock(Exclusive),
                true,
            ),
            (
                "<std::sys::sync::rwlock::futex::RwLock>::try_read::{closure#0}",
                Role::TryLock(Shared),
                false,
            ),
            (
                "<std::sys::sync::rwlock::futex::RwLock>::spin_until::<a::b::{closure#0}>",
                Role::Other,
                false,
            ),
            (
                "<std::sys::sync::rwlock::futex::RwLock>::write_unlock",
                Role::Unlock(Some(Exclusive)),
                false,
            ),
            (
                "<parking_lot::raw_rwlock::RawRwLock as lock_api::rwlock::RawRwLock>::lock_shared",
                Role::Lock(Shared),
                false,
            ),
            (
                "parking_lot::raw_rwlock::RawRwLock::lock_upgradable_slow::{{closure}}",
                Role::Lock(Shared),
                true,
            ),
            (
                "parking_lot::raw_rwlock::RawRwLock::try_lock_shared_slow",
                Role::TryLock(Shared),
                false,
            ),
            (
                "parking_lot::raw_rwlock::RawRwLock::downgrade_to_upgradable",
                Role::Convert(Shared),
                false,
            ),
            (
                "parking_lot::condvar::Condvar::wait_until_internal",
                Role::Wait,
                true,
            ),
        ] {
            let Some(Frame::Method { role, is_slow, .. }) = classify(name, "") else {
                panic!("{name}")
            };
            assert_eq!((role, is_slow), (expected, slow), "{name}");
        }
    }

    #[test]
    fn a_lock_among_generic_arguments_is_not_one() {
        assert_eq!(
            classify("app::with::<std::sys::sync::mutex::futex::Mutex>", ""),
            Some(Frame::Program)
        );
        assert_eq!(
            classify(
                "core::ptr::drop_in_place<parking_lot::raw_mutex::RawMutex>",
                ""
            ),
            None
        );
    }
}
