//! Tells from the names of functions what an atomic operation in C++ code is for.

use racewarden_sys::cache::Cache;
use racewarden_sys::lock::Mutex;
use racewarden_sys::rank;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::rust_locks::frames::source_frames;

/// The locks of oneTBB that lie wholly in its headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    SpinMutex,
    Mutex,
    SpinRwMutex,
    RwMutex,
    QueuingMutex,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Lock,
    LockShared,
    Unlock,
    Upgrade,
    Downgrade,
}

/// The call of a lock that an operation is part of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LockCall {
    pub(super) family: Family,
    /// That of the innermost function.
    pub(super) method: Method,
    /// Whether the outermost function waits for as long as it must.
    pub(super) waits: bool,
}

/// What an atomic operation is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Nothing that matters here.
    Other,
    Lock(LockCall),
    /// oneTBB counts a task in or out of what a wait is for.
    CountsTasks,
    /// Qt asks whether implicitly shared data has one owner.
    TestsOwners,
    /// Qt 6 destroys a `QMutex`. Its header announces each lock and unlock, but not this.
    EndsLock,
}

/// A function, inlined or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame {
    /// It only passes calls on.
    Glue,
    Lock(LockCall),
    /// It makes its operation for this purpose.
    Makes(Purpose),
    /// The rest of oneTBB. The locks that it takes for itself are left as plain atomics.
    Tbb,
    Program,
}

const GLUE: [&str; 5] = [
    "QBasicAtomicPointer::",
    "std::",
    "QAtomicOps::",
    "QBasicAtomicInteger::",
    "QAtomicInteger::",
];

const TBB_GLUE: [&str; 5] = [
    "waitable_atomic::",
    "spin_wait_",
    "unique_scoped_lock::",
    "rw_scoped_lock::",
    "queuing_mutex::scoped_lock::",
];

const FAMILIES: [(&str, Family); 5] = [
    ("spin_mutex::", Family::SpinMutex),
    ("mutex::", Family::Mutex),
    ("spin_rw_mutex::", Family::SpinRwMutex),
    ("rw_mutex::", Family::RwMutex),
    ("queuing_mutex::scoped_lock::", Family::QueuingMutex),
];

const TESTS_OF_OWNERS: [&str; 12] = [
    "QtPrivate::RefCount::isShared",
    "QArrayData::isShared",
    "QArrayData::needsDetach",
    "QSharedDataPointer::detach",
    "QExplicitlySharedDataPointer::detach",
    "QtPrivate::QExplicitlySharedDataPointerV2::detach",
    "QtPrivate::QExplicitlySharedDataPointerV2::isShared",
    "QContiguousCache::clear",
    "QContiguousCache::detach",
    "QContiguousCache::isDetached",
    "QVariant::isDetached",
    "qAtomicDetach",
];

/// The qualified name of a function, without template arguments and from its parameters on.
fn plain_name(function: &str) -> String {
    let mut depth = 0usize;
    let is_outside = |&c: &char| {
        depth += usize::from(c == '<');
        let is_outside = depth == 0;
        depth = depth.saturating_sub(usize::from(c == '>'));
        is_outside
    };
    let characters = function.chars().filter(is_outside);
    characters.take_while(|&c| c != '(').collect()
}

/// `name` is what follows oneTBB's namespaces.
fn lock_call(name: &str) -> Option<LockCall> {
    let (family, method) = FAMILIES
        .iter()
        .find_map(|&(prefix, family)| Some((family, name.strip_prefix(prefix)?)))?;
    Some(LockCall {
        family,
        waits: !method.starts_with("try_"),
        method: match method.trim_start_matches("try_") {
            "lock" | "acquire" => Method::Lock,
            "lock_shared" => Method::LockShared,
            "unlock" | "unlock_shared" | "release" => Method::Unlock,
            "upgrade" => Method::Upgrade,
            "downgrade" => Method::Downgrade,
            _ => return None,
        },
    })
}

fn classify(function: &str) -> Frame {
    let name = plain_name(function);
    if let Some(name) = name.strip_prefix("tbb::") {
        // The namespace after this one has a version, as in `d1`.
        let inner = name.strip_prefix("detail::");
        let name = (inner.and_then(|it| it.split_once("::"))).map_or(name, |(_, name)| name);
        match lock_call(name) {
            Some(call) => Frame::Lock(call),
            None if TBB_GLUE.iter().any(|it| name.starts_with(it)) => Frame::Glue,
            None if name == "wait_context::add_reference" => Frame::Makes(Purpose::CountsTasks),
            None => Frame::Tbb,
        }
    } else if GLUE.iter().any(|it| name.starts_with(it)) {
        Frame::Glue
    } else if TESTS_OF_OWNERS.contains(&name.as_str()) {
        Frame::Makes(Purpose::TestsOwners)
    } else if name == "QMutex::~QMutex" {
        Frame::Makes(Purpose::EndsLock)
    } else {
        Frame::Program
    }
}

/// The functions at one return address, innermost first and without glue.
type Frames = &'static [Frame];

/// Every return address that has been looked up.
pub static KNOWN: Mutex<FxHashMap<usize, Frames>, { rank::HEADER_FRAMES }> =
    Mutex::new(FxHashMap::with_hasher(FxBuildHasher));

fn frames_at(pc: usize) -> Frames {
    let known = KNOWN.lock().get(&pc).copied();
    known.unwrap_or_else(|| {
        let mut frames: Vec<_> = (source_frames(pc).iter())
            .map(|frame| classify(frame.function.as_deref().unwrap_or("")))
            .collect();
        if frames.is_empty() {
            frames.push(Frame::Program);
        }
        frames.retain(|&frame| frame != Frame::Glue);
        let frames: Frames = frames.leak();
        KNOWN.lock().insert(pc, frames);
        frames
    })
}

/// The return addresses that a thread has lately looked up.
#[derive(Default)]
pub(super) struct Recent(Cache<usize, Frames, { 1 << 14 }>);

impl Recent {
    /// What the operation with this stack, which is read outwards, is for.
    pub(super) fn purpose(&mut self, stack: impl Iterator<Item = usize>) -> Purpose {
        let frames = stack.flat_map(|pc| self.0.get(pc, frames_at));
        purpose(frames.copied())
    }
}

fn purpose(frames: impl Iterator<Item = Frame>) -> Purpose {
    let mut found = Purpose::Other;
    for frame in frames {
        match (frame, &mut found) {
            (Frame::Glue, _) => {}
            (Frame::Makes(purpose), Purpose::Other) => return purpose,
            (Frame::Lock(call), Purpose::Other) => found = Purpose::Lock(call),
            (Frame::Lock(outer), Purpose::Lock(call)) => call.waits = outer.waits,
            (Frame::Tbb, _) => return Purpose::Other,
            _ => break,
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    fn purpose_of(functions: &[&str]) -> Purpose {
        purpose(functions.iter().map(|function| classify(function)))
    }

    #[test]
    fn a_lock_counts_only_if_the_program_takes_it() {
        let mut stack = [
            "std::atomic<bool>::exchange(bool, std::memory_order)",
            "tbb::detail::d1::mutex::try_lock()",
            "tbb::detail::d1::mutex::lock()",
            "tbb::detail::d1::unique_scoped_lock<tbb::detail::d1::mutex>::acquire(tbb::detail::d1::mutex&)",
            "add(int)",
        ];
        let call = LockCall {
            family: Family::Mutex,
            method: Method::Lock,
            waits: true,
        };
        assert_eq!(purpose_of(&stack), Purpose::Lock(call));
        stack[4] = "tbb::detail::d2::concurrent_hash_map<int, int (*)()>::erase(int const&)";
        assert_eq!(purpose_of(&stack), Purpose::Other);
    }

    #[test]
    fn a_load_of_the_programs_own_is_no_test_of_owners() {
        let load = "QBasicAtomicInteger<int>::loadRelaxed() const";
        let detach = "QSharedDataPointer<Pair<int, int> >::detach()";
        assert_eq!(purpose_of(&[load, detach]), Purpose::TestsOwners);
        assert_eq!(purpose_of(&[load, "detach()", detach]), Purpose::Other);
    }
}
