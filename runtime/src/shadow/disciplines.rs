//! Where the lockset analysis keeps what it knows of each word. Nothing is here while it is off.

use std::ops::Range;
use std::ptr::null_mut;
use std::sync::atomic::Ordering;

use super::{Local, Word, words_of};
use crate::locks::Discipline;
use crate::sys::latch::{Held, Latched};
use crate::sys::lock::Mutex;
use crate::sys::pool::Pool;

pub(crate) type Record = Latched<Discipline>;

pub(crate) static POOL: Pool<Record> = Mutex::new(Vec::new());

fn recycle(record: &'static Record, local: &mut Local) {
    let mut held = record.lock();
    *held = Discipline::default();
    held.give_to(0);
    drop(held);
    local.disciplines.put(record);
}

impl Word {
    /// Locks the word's record, making it if need be.
    #[inline(always)]
    pub(crate) fn discipline(self, local: &mut Local) -> Held<'static, Discipline> {
        let held = self.record().and_then(|it| it.try_lock_at(self.address()));
        held.unwrap_or_else(|| self.discipline_slowly(local))
    }

    #[inline(always)]
    fn record(self) -> Option<&'static Record> {
        // SAFETY: the pointer is null or a record, and records are never freed.
        unsafe { self.disciplines().load(Ordering::Acquire).as_ref() }
    }

    #[inline(never)]
    fn discipline_slowly(self, local: &mut Local) -> Held<'static, Discipline> {
        loop {
            if let Some(record) = self.record() {
                match record.lock_at(self.address()) {
                    Some(held) => return held,
                    None => continue,
                }
            }
            self.use_page();
            let record = local.disciplines.take();
            let held = record.lock();
            held.give_to(self.address());
            let new = std::ptr::from_ref(record).cast_mut();
            if self
                .disciplines()
                .compare_exchange(null_mut(), new, Ordering::Release, Ordering::Relaxed)
                .is_ok()
            {
                return held;
            }
            drop(held);
            recycle(record, local);
        }
    }
}

/// Forgets whole words.
#[cold]
pub(super) fn forget(bytes: Range<usize>, local: &mut Local) {
    for (word, _) in words_of(bytes) {
        if !word.disciplines().load(Ordering::Relaxed).is_null()
            // SAFETY: the pointer is null or a record, and records are never freed.
            && let Some(record) = unsafe { word.disciplines().swap(null_mut(), Ordering::Acquire).as_ref() }
        {
            recycle(record, local);
        }
    }
}
