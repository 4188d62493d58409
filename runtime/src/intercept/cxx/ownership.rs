//! What the library shares between threads behind the program's back: counted objects and lazy caches.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use racewarden_detect::benign;
use racewarden_services::entry;
use racewarden_store::blocks::Block;
use racewarden_sys::arch::contexts::Registers;
use racewarden_sys::arch::frames::on_unwind;

use super::accesses::word;
use super::mangled::Family;
use super::rules::{Share, Task};
use crate::intercept::counts::{Count, acquire, release};
use crate::intercept::exceptions::{self, Function, Library};
use crate::intercept::new::_ZdlPv;

/// The header before the characters of an old string or an exception ends in their count.
const TEXT_HEADER: usize = 24;
/// `_M_widen_ok`, `_M_widen`, `_M_narrow` and `_M_narrow_ok` in libstdc++'s `ctype<char>`.
const CHARACTER_CACHES: Range<usize> = 56..570;

/// Locales share facets, which have counts of their own. So each locale's end comes before the next one's.
static FACETS: AtomicU64 = AtomicU64::new(0);
static DEFAULT_RESOURCE: AtomicU64 = AtomicU64::new(0);
/// libstdc++'s `_Make_ready::_S_run`.
static MAKE_READY: AtomicUsize = AtomicUsize::new(0);

/// The other functions of the library that a task calls.
pub(super) type Helpers = [usize; 2];

impl Task {
    pub(super) fn helpers(self, family: Family) -> &'static [&'static str] {
        const RELEASE: &str = "_ZNSt15__exception_ptr13exception_ptr10_M_releaseEv";
        match (self, family) {
            (Self::GivesUp(Share::Locale, _), Family::Gnu) => &["_ZNSt6localeD1Ev"],
            (Self::ReleasesException, _) => &[RELEASE],
            (Self::EndsCatch, _) => &[RELEASE, "_ZSt17current_exceptionv"],
            _ => &[],
        }
    }
}

/// # Safety
///
/// `function` takes one pointer at most.
unsafe fn call(function: usize, argument: usize) {
    // SAFETY: the caller's promise.
    unsafe { std::mem::transmute::<usize, Function>(function)(argument as *mut usize) }
}

/// # Safety
///
/// The virtual function of `object` at `index` takes nothing else.
unsafe fn call_virtual(object: usize, index: usize) {
    // SAFETY: the caller's promise.
    unsafe { call(word(word(object) + index * size_of::<usize>()), object) }
}

/// Runs `real` with one more owner, so that the library never destroys the object or changes it in place
/// on the strength of a count that has only just fallen.
///
/// # Safety
///
/// `this` is that of a member function that has such a share.
unsafe fn gives_up(
    share: Share,
    family: Family,
    this: usize,
    helper: usize,
    real: impl FnOnce() -> usize,
) -> usize {
    // SAFETY: the caller's promise. The offsets are those of `_Rep`, `locale::_Impl` and `__shared_count`.
    unsafe {
        let mut object = match share {
            Share::Text(offset) => word(this + usize::from(offset)).saturating_sub(TEXT_HEADER),
            Share::TextHeader => this,
            Share::Locale | Share::State => word(this),
        };
        // The classic locale, which most streams have, is never destroyed.
        if object == 0 || share == Share::Locale && Block::holding(object).is_none() {
            return real();
        }
        let count = match (share, family) {
            (Share::Text(_) | Share::TextHeader, _) => Count::at(object + 16, 0),
            (Share::Locale, Family::Gnu) => Count::at(object, 1),
            _ => Count::at(object + 8, 0),
        };
        let is_ending = || {
            if share == Share::Locale {
                release(FACETS.as_ptr() as usize);
                acquire(FACETS.as_ptr() as usize);
            }
        };
        if count.others() <= 0 || !count.pin() {
            acquire(count.key());
            is_ending();
            return real();
        }
        let mut leave = || match (share, family) {
            (Share::Text(_) | Share::TextHeader, _) if count.is_last_to_leave() => {
                _ZdlPv::public(object as _)
            }
            (Share::Locale, Family::Gnu) if count.is_last_to_leave() => {
                is_ending();
                call(helper, &raw mut object as usize);
            }
            (Share::Locale | Share::State, Family::Llvm) if count.falls_to_none() => {
                is_ending();
                // `__on_zero_shared`.
                call_virtual(object, 2);
            }
            _ => {}
        };
        let (mut real, mut result) = (Some(real), 0);
        on_unwind(&mut leave, || {
            result = real.take().map_or(0, |real| real());
            0
        });
        leave();
        result
    }
}

/// Stands in for `_Make_ready::_S_run`, which at a thread's exit locks a `weak_ptr` to a future's state
/// and sets its status.
unsafe extern "C" fn make_ready(entry: usize) {
    // SAFETY: the library passes a `_Make_ready`, which ends in that `weak_ptr`. The counts are those of
    // `_Sp_counted_base`, whose owners together hold one weak reference.
    unsafe {
        let (state, control) = (word(entry + 16), word(entry + 24));
        let (owners, weak) = (Count::at(control + 8, 1), Count::at(control + 12, 1));
        let leave_weakly = || {
            if weak.falls_to_none() {
                // `_M_destroy`.
                call_virtual(control, 3);
            }
        };
        weak.pin();
        let is_alive = owners.pin();
        if is_alive {
            // `_M_status`.
            release(state + 16);
        }
        call(MAKE_READY.load(Ordering::Relaxed), entry);
        if is_alive && owners.falls_to_none() {
            // `_M_dispose`.
            call_virtual(control, 2);
            leave_weakly();
        }
        leave_weakly();
    }
}

/// Every thread that finds an entry of these caches empty stores the same value in it.
fn excuse_character_caches(facet: usize) {
    static CLASSIC: AtomicUsize = AtomicUsize::new(0);
    if facet != 0 && facet != CLASSIC.load(Ordering::Acquire) {
        entry::with(|_| benign::declare(facet + CHARACTER_CACHES.start, CHARACTER_CACHES.len()));
        if Block::holding(facet).is_none() {
            CLASSIC.store(facet, Ordering::Release);
        }
    }
}

/// A locale's cache of punctuation is published unseen, and neither it nor its strings change afterwards.
fn excuse_cache(cache: usize) {
    let bytes_of = |start| {
        Block::holding(start)
            .filter(|it| it.address() == start)
            .map(Block::bytes)
    };
    entry::with(|_| {
        let words = bytes_of(cache)
            .into_iter()
            .flat_map(|bytes| (0..bytes.len() / 8).map(|it| cache + 8 * it));
        // SAFETY: the words lie in a live block.
        let strings = words.map(|address| unsafe { word(address) });
        for bytes in strings.chain([cache]).filter_map(bytes_of) {
            benign::declare(bytes.start, bytes.len());
        }
    });
}

/// Makes the call, and gives its result.
///
/// # Safety
///
/// `real` calls a function that has this task, with these arguments.
pub(super) unsafe fn perform(
    task: Task,
    family: Family,
    helpers: Helpers,
    arguments: &Registers,
    real: impl FnOnce() -> usize,
) -> usize {
    let this = arguments[0];
    // SAFETY: the caller's promise.
    unsafe {
        let release_exception = |pointer: &mut usize| call(helpers[0], &raw mut *pointer as usize);
        match task {
            Task::GivesUp(share, argument) => {
                gives_up(share, family, arguments[argument], helpers[0], real)
            }
            Task::ReleasesException => {
                exceptions::releases(Library::Gnu, &mut *(this as *mut usize), release_exception);
                0
            }
            Task::EndsCatch => {
                let current = std::mem::transmute::<usize, Function>(helpers[1]);
                exceptions::ends_catch(Library::Gnu, current, || _ = real(), release_exception);
                0
            }
            // `__shared_weak_owners_`.
            Task::ReleasesWeakly if Count::at(this + 16, 0).is_last_to_leave() => real(),
            Task::ReleasesWeakly => 0,
            Task::DefersReadiness => {
                let result = real();
                // `_M_cb`, which only this thread will call.
                let callback = ((this + 8) as *mut usize).replace(make_ready as *const () as usize);
                MAKE_READY.store(callback, Ordering::Relaxed);
                result
            }
            // The exiting thread goes on to give up its share of the state.
            Task::MakesReady => {
                let result = real();
                release(this + 8);
                acquire(this + 8);
                result
            }
            // The last to arrive completes the phase, in the header's code.
            Task::Arrives => {
                release(this);
                let result = real();
                if result as u8 != 0 {
                    acquire(this);
                }
                result
            }
            Task::ExchangesResource { sets } => {
                if sets {
                    release(DEFAULT_RESOURCE.as_ptr() as usize);
                }
                let resource = real();
                acquire(DEFAULT_RESOURCE.as_ptr() as usize);
                resource
            }
            Task::GivesCharacterFacet => {
                let facet = real();
                excuse_character_caches(facet);
                facet
            }
            Task::FillsCharacterFacet => {
                excuse_character_caches(this);
                real()
            }
            Task::InstallsCache => {
                excuse_cache(arguments[1]);
                real()
            }
        }
    }
}
