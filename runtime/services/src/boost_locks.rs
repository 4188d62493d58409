//! Recognises Boost's locks and conditions, which are inline code over those of POSIX.
//!
//! A `boost::shared_mutex` has an inner mutex, which would order its readers. So its constructor is
//! recognised from debug information, and marks that mutex. Each method runs under it, and nothing in there
//! is checked or orders anything. When the method ends, the lock as a whole is taken or given up, as an
//! annotated one is.

use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_detect::ignore::{self, Ignored};
use racewarden_detect::objects::{self, annotation_key};
use racewarden_detect::thread::Thread;
use racewarden_detect::{annotated, locks, sync};
use racewarden_engine::LockMode::{self, Exclusive, Shared};
use racewarden_engine::Storage;
use racewarden_store::stacks::{CallMark, Site};
use racewarden_sys::flag::Flag;
use rustc_hash::FxHashMap;

use crate::rust_locks::frames;

/// Whether Boost.Thread has been loaded.
pub static IS_LOADED: Flag = Flag::off();

/// A known library has been loaded.
pub(crate) fn notice(soname: &[u8]) {
    if soname.starts_with(b"libboost_thread") {
        IS_LOADED.set(true);
    }
}

/// The lock begins with its counts, and the inner mutex follows them.
const COUNTS_BYTES: usize = 8;

/// The last byte of the counts is padding, and the one before it says only that a writer waits.
const HOLDERS: u64 = (1 << 48) - 1;

/// Where a POSIX mutex has a link that only a robust one uses.
const MARK_OFFSET: usize = 24;

/// The mark of a lock whose methods have all been recognised. It is not an address.
const KNOWN: u64 = u64::from_le_bytes(*b"rw:known");

/// The mark of a lock that some code without debug information has used. It only orders its users.
const OPAQUE: u64 = u64::from_le_bytes(*b"rw:mutex");

/// Offsets in the lock that are released to: by each of its methods, and by the holder of the right to
/// upgrade, who excludes the others that want it.
const ALL_USERS: usize = 1;
const UPGRADERS: usize = 2;

const EVERYTHING: [Ignored; 2] = [Ignored::Accesses, Ignored::Synchronisation];

/// A way to hold the lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hold {
    Writer,
    Reader,
    Upgrader,
}

impl Hold {
    fn mode(self) -> LockMode {
        if self == Self::Writer {
            Exclusive
        } else {
            Shared
        }
    }
}

/// What a method does if it succeeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Method {
    gives_up: Option<Hold>,
    takes: Option<Hold>,
    may_fail: bool,
}

impl Method {
    /// Reads a name such as `lock_shared` or `try_unlock_upgrade_and_lock_until`.
    fn named(name: &str) -> Option<Self> {
        let attempt = name.strip_prefix("try_").or(name.strip_prefix("timed_"));
        let steps = attempt.unwrap_or(name);
        let steps = steps.trim_end_matches("_until").trim_end_matches("_for");
        let (mut gives_up, mut takes) = (None, None);
        for step in steps.split("_and_") {
            let (place, verb) = match step.strip_prefix("un") {
                Some(verb) => (&mut gives_up, verb),
                None => (&mut takes, step),
            };
            *place = Some(match verb {
                "lock" => Hold::Writer,
                "lock_shared" => Hold::Reader,
                "lock_upgrade" => Hold::Upgrader,
                _ => return None,
            });
        }
        let may_fail = attempt.is_some();
        Some(Self {
            gives_up,
            takes,
            may_fail,
        })
    }

    /// The mode that it waits for, with no time limit and no hold of its own.
    fn awaits(self) -> Option<LockMode> {
        let waits = !self.may_fail && self.gives_up.is_none();
        self.takes.filter(|_| waits).map(Hold::mode)
    }
}

/// The innermost function at a return address, leaving aside those of `boost::mutex` and its guard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Caller {
    Constructor,
    Method(Method),
    Other,
}

fn caller_at(pc: usize) -> Option<Caller> {
    const PASSED: [&str; 3] = ["boost::posix::", "boost::mutex::", "boost::unique_lock<"];
    let frames = frames::source_frames(pc);
    let is_passed = |name: &str| PASSED.iter().any(|it| name.starts_with(it));
    let mut named = frames
        .iter()
        .map(|it| (it, it.function.as_deref().unwrap_or("")));
    let (frame, function) = named.find(|it| !is_passed(it.1))?;
    let is_in_header =
        (frame.file.as_deref()).is_some_and(|it| it.ends_with("pthread/shared_mutex.hpp"));
    let rest = function
        .split_once("boost::shared_mutex::")
        .filter(|_| is_in_header);
    Some(match rest.and_then(|it| it.1.split(['(', '<']).next()) {
        Some("shared_mutex") => Caller::Constructor,
        name => name
            .and_then(Method::named)
            .map_or(Caller::Other, Caller::Method),
    })
}

/// A method that is running.
struct Call {
    mutex: usize,
    method: Option<Method>,
    /// The lock's holders when the inner mutex was last taken, which a wait does again.
    holders: u64,
}

/// What is known of one thread's calls of these locks.
#[derive(Default)]
pub struct BoostLocks {
    callers: FxHashMap<usize, Option<Caller>>,
    call: Option<Call>,
}

/// The inner mutex of a `boost::shared_mutex`.
#[derive(Clone, Copy)]
pub struct InnerMutex(usize);

impl InnerMutex {
    /// # Safety
    ///
    /// `mutex` is a POSIX mutex, and stays one while the result is in use.
    #[inline(always)]
    pub unsafe fn at(mutex: usize) -> Option<Self> {
        let is_marked = || matches!(Self(mutex).mark().load(Ordering::Relaxed), KNOWN | OPAQUE);
        (IS_LOADED.is_on() && is_marked()).then_some(Self(mutex))
    }

    fn mark(&self) -> &AtomicU64 {
        // SAFETY: the word lies in the mutex.
        unsafe { AtomicU64::from_ptr((self.0 + MARK_OFFSET) as _) }
    }

    fn lock(self) -> usize {
        self.0 - COUNTS_BYTES
    }

    /// The thread holds the inner mutex.
    fn holders(self) -> u64 {
        // SAFETY: the counts lie before a marked mutex, which guards them.
        unsafe { (self.lock() as *const u64).read_volatile() & HOLDERS }
    }
}

impl BoostLocks {
    fn caller(&mut self, thread: &Thread, site: Site) -> Option<Caller> {
        let callers = thread.fast().calls().marks().map(CallMark::pc);
        let mut stack = std::iter::once(site.pc).chain(callers);
        stack.find_map(|pc| *self.callers.entry(pc).or_insert_with(|| caller_at(pc)))
    }

    /// A mutex has been initialised.
    ///
    /// # Safety
    ///
    /// `mutex` is a POSIX mutex.
    pub unsafe fn initialised(&mut self, thread: &mut Thread, site: Site, mutex: usize) {
        if self.caller(thread, site) == Some(Caller::Constructor) {
            let inner = InnerMutex(mutex);
            inner.mark().store(KNOWN, Ordering::Relaxed);
            annotated::create(thread, site, inner.lock(), Storage::Unknown);
            for offset in [ALL_USERS, UPGRADERS] {
                objects::reset(thread, annotation_key(inner.lock() + offset));
            }
        }
    }

    /// The inner mutex has been taken, and the detector is about to be told. Gives the lock that the
    /// thread waits for if it now blocks.
    pub fn entered(
        &mut self,
        thread: &mut Thread,
        site: Site,
        inner: InnerMutex,
    ) -> Option<(usize, LockMode)> {
        let (mutex, holders) = (inner.0, inner.holders());
        if self.call.is_none() {
            let method = match self.caller(thread, site) {
                Some(Caller::Method(method)) => Some(method),
                _ => None,
            };
            (EVERYTHING.into_iter()).for_each(|what| ignore::begin(thread, site, what));
            self.call = Some(Call {
                mutex,
                method,
                holders,
            });
        }
        let call = self.call.as_mut()?;
        call.holders = holders;
        Some((inner.lock(), call.method?.awaits()?))
    }

    /// The thread is about to signal `condition`, or to wait on it. A `boost::condition_variable` does
    /// that under a mutex of its own, which lies just before. The program's mutex is the one that the
    /// thread has just given up to wait, or that it would signal with otherwise.
    pub fn uses_condition(&self, thread: &mut Thread, condition: usize, waits: bool) {
        let mut held = thread.state().held().iter().rev().map(|it| it.site.address);
        let own = condition.wrapping_sub(size_of::<libc::pthread_mutex_t>());
        if self.call.is_none() && held.next() == Some(own) {
            let outer = held.next().filter(|_| !waits);
            drop(held);
            locks::make_monitor(thread, outer.unwrap_or(thread.state().last_unlocked()));
        }
    }

    /// Whether unlocking the inner mutex ends a method. A wait takes its condition's own mutex first.
    pub fn is_ending(&self, thread: &Thread, inner: InnerMutex) -> bool {
        let last = thread.state().held().last().map(|it| it.site.address);
        (self.call.as_ref()).is_some_and(|it| it.mutex == inner.0) && last == Some(inner.0)
    }

    /// The method ends. The inner mutex is still locked, but the detector has been told otherwise.
    pub fn end(&mut self, thread: &mut Thread, site: Site, inner: InnerMutex) {
        let Some(call) = self.call.take() else {
            return;
        };
        (EVERYTHING.into_iter()).for_each(|what| ignore::end(thread, what));
        let lock = inner.lock();
        let [all_users, upgraders] = [ALL_USERS, UPGRADERS].map(|it| annotation_key(lock + it));
        sync::release(thread, all_users);
        let is_known = inner.mark().load(Ordering::Relaxed) == KNOWN;
        let Some(method) = call.method.filter(|_| is_known) else {
            if is_known {
                inner.mark().store(OPAQUE, Ordering::Relaxed);
                objects::reset(thread, annotation_key(lock));
            }
            return sync::acquire(thread, all_users);
        };
        // The last reader to leave completes an upgrade, so that method itself may change nothing.
        let is_sure = !method.may_fail && method.gives_up.is_some();
        if !is_sure && inner.holders() == call.holders {
            return;
        }
        if let Some(hold) = method.gives_up {
            if hold == Hold::Upgrader {
                sync::release(thread, upgraders);
            }
            annotated::unlocking(thread, site, lock, hold.mode());
        }
        if let Some(hold) = method.takes {
            annotated::locked(thread, site, lock, hold.mode(), method.awaits().is_some());
            if hold == Hold::Upgrader {
                sync::acquire(thread, upgraders);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Hold::{Reader, Upgrader, Writer};
    use super::Method;

    #[test]
    fn a_method_is_known_by_its_name() {
        for (name, expected) in [
            ("lock", (None, Some(Writer), false)),
            ("unlock_shared", (Some(Reader), None, false)),
            ("timed_lock_upgrade", (None, Some(Upgrader), true)),
            (
                "unlock_and_lock_shared",
                (Some(Writer), Some(Reader), false),
            ),
            (
                "try_unlock_upgrade_and_lock_until",
                (Some(Upgrader), Some(Writer), true),
            ),
        ] {
            let method = Method::named(name).unwrap();
            assert_eq!(
                (method.gives_up, method.takes, method.may_fail),
                expected,
                "{name}"
            );
        }
        assert_eq!(Method::named("release_waiters"), None);
    }
}
