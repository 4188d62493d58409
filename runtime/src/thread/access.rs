//! Memory accesses, from the hooks' miss on.
//!
//! The leaf functions here leave by a tail call when they cannot finish.

use racewarden_engine::{AccessKind, Bytes, Cell, WORD_BYTES};
use racewarden_report::raw::Action;

use super::Thread;
use crate::history::{Access, action_of};
use crate::shadow::{self, Chunk, Word};
use crate::stacks::Site;
use crate::{record, report};

const fn plain(write: bool) -> AccessKind {
    if write {
        AccessKind::Write
    } else {
        AccessKind::Read
    }
}

/// The cell for an access that lies within one word, or for each of two whole words.
#[inline(always)]
fn cell<const WRITE: bool, const SIZE: usize>(thread: &Thread, address: usize) -> Cell {
    let bytes = if SIZE >= WORD_BYTES {
        Bytes::ALL
    } else {
        Bytes::first_of(address, address + SIZE)
    };
    Cell::new(thread.clocks.stamp(), plain(WRITE), bytes)
}

/// An access that the pair does not stand for. One of 8 or 16 bytes is whole words of `chunk`.
pub(crate) extern "C" fn missed<const WRITE: bool, const SIZE: usize>(
    address: usize,
    pc: usize,
    chunk: &'static Chunk,
) {
    // SAFETY: this is a leaf hook.
    let Some(thread) = (unsafe { Thread::current() }) else {
        return anywhere::<WRITE, SIZE>(address, pc);
    };
    if SIZE < WORD_BYTES && address % WORD_BYTES + SIZE > WORD_BYTES {
        return unaligned::<WRITE, SIZE>(address, pc);
    }
    let word = Word::in_chunk(chunk, address);
    let second = (SIZE > WORD_BYTES).then(|| word.after(1));
    if !WRITE && word.is_constant() && second.is_none_or(Word::is_constant) {
        return;
    }
    let Some(record) = thread.log.prepare(address, SIZE, WRITE, pc) else {
        return in_new_context::<WRITE, SIZE>(address, pc, chunk);
    };
    let access = cell::<WRITE, SIZE>(thread, address);
    let (clock, mut log) = (thread.clocks.clock(), || thread.log.commit(&record));
    if !(word.try_alone(access, clock, &mut log)
        && second.is_none_or(|word| word.try_alone(access, clock, log)))
    {
        thoroughly::<WRITE, SIZE>(address, pc, chunk);
    }
}

/// The first miss after a call, a return, a lock or a release.
#[inline(never)]
extern "C" fn in_new_context<const WRITE: bool, const SIZE: usize>(
    address: usize,
    pc: usize,
    chunk: &'static Chunk,
) {
    match Thread::with(|thread| thread.rebase(pc)) {
        Some(true) => missed::<WRITE, SIZE>(address, pc, chunk),
        Some(false) => anywhere::<WRITE, SIZE>(address, pc),
        None => {}
    }
}

#[inline(never)]
extern "C" fn thoroughly<const WRITE: bool, const SIZE: usize>(
    address: usize,
    pc: usize,
    chunk: &'static Chunk,
) {
    if SIZE > WORD_BYTES {
        return anywhere::<WRITE, SIZE>(address, pc);
    }
    let done = Thread::with(|thread| {
        let record = thread.log.prepare(address, SIZE, WRITE, pc)?;
        let (word, access) = (
            Word::in_chunk(chunk, address),
            cell::<WRITE, SIZE>(thread, address),
        );
        let (clock, mut log) = (thread.clocks.clock(), || thread.log.commit(&record));
        if word.try_quickly(access, clock, &mut log) {
            return Some(());
        }
        word.update(access, clock, &mut thread.shadow, log);
        thread.report_conflicts(Site::hook(pc), address, SIZE, action_of(plain(WRITE)));
        Some(())
    });
    // Only a signal handler can have changed the context since `missed` looked.
    if done == Some(None) {
        anywhere::<WRITE, SIZE>(address, pc);
    }
}

/// The words of an access and its cell in each, if it straddles two words of one chunk.
#[inline(always)]
fn halves<const WRITE: bool, const SIZE: usize>(
    thread: &Thread,
    address: usize,
) -> Option<[(Word, Cell); 2]> {
    let offset = address % WORD_BYTES;
    if SIZE > WORD_BYTES || offset + SIZE <= WORD_BYTES {
        return None;
    }
    let [low, high] = ((((1u32 << SIZE) - 1) << offset) as u16).to_le_bytes();
    let cell = |bytes| Cell::new(thread.clocks.stamp(), plain(WRITE), Bytes(bytes));
    let first = Word::existing(address)?;
    Some([(first, cell(low)), (first.next()?, cell(high))])
}

/// An access of up to 16 bytes that may span words. This is a leaf function too.
#[inline(never)]
pub(crate) extern "C" fn unaligned<const WRITE: bool, const SIZE: usize>(
    address: usize,
    pc: usize,
) {
    // SAFETY: this is a leaf hook.
    let words =
        unsafe { Thread::current() }.and_then(|thread| halves::<WRITE, SIZE>(thread, address));
    match words {
        Some([(first, low), (second, high)]) if first.is_hit(low) && second.is_hit(high) => {}
        Some(_) => missed_halves::<WRITE, SIZE>(address, pc),
        None => anywhere::<WRITE, SIZE>(address, pc),
    }
}

#[inline(never)]
extern "C" fn missed_halves<const WRITE: bool, const SIZE: usize>(address: usize, pc: usize) {
    // SAFETY: this is a leaf hook.
    if let Some(thread) = unsafe { Thread::current() }
        && let Some([first, second]) = halves::<WRITE, SIZE>(thread, address)
        && let Some(record) = thread.log.prepare(address, SIZE, WRITE, pc)
    {
        let clock = thread.clocks.clock();
        let mut log = || thread.log.commit(&record);
        let mut is_done = |(word, access): (Word, Cell)| {
            word.try_alone(access, clock, &mut log)
                || word.is_hit(access)
                || !WRITE && word.is_constant()
                || word.try_quickly(access, clock, &mut log)
        };
        if is_done(first) && is_done(second) {
            return;
        }
    }
    anywhere::<WRITE, SIZE>(address, pc);
}

/// Any access of up to 16 bytes, from any thread.
#[inline(never)]
extern "C" fn anywhere<const WRITE: bool, const SIZE: usize>(address: usize, pc: usize) {
    Thread::with(|thread| {
        if !thread.may_use_leaves() {
            let check = if WRITE { Thread::write } else { Thread::read };
            return check(thread, Site::hook(pc), address, SIZE);
        }
        thread.finish_rust_call();
        let Thread {
            calls,
            log,
            clocks,
            shadow,
            ..
        } = thread;
        let mut logged = false;
        shadow::access(
            address..address + SIZE,
            plain(WRITE),
            clocks,
            shadow,
            || {
                while !logged {
                    match log.prepare(address, SIZE, WRITE, pc) {
                        Some(record) => {
                            log.commit(&record);
                            logged = true;
                        }
                        None => rebase_rarely(log, clocks, calls, pc),
                    }
                }
            },
        );
        thread.report_conflicts(Site::hook(pc), address, SIZE, action_of(plain(WRITE)));
    });
}

#[inline(never)]
fn rebase_rarely(
    log: &mut crate::history::Log,
    clocks: &racewarden_engine::ThreadClocks,
    calls: &mut crate::stacks::CallStack,
    pc: usize,
) {
    log.rebase(clocks.stamp().epoch(), calls, pc);
}

/// A read and then a write of the same bytes. Whatever races with the read races with the write.
pub(crate) extern "C" fn read_write<const SIZE: usize>(address: usize, pc: usize) {
    unaligned::<true, SIZE>(address, pc);
}

impl Thread {
    /// The leaf functions know nothing of ignored regions, locksets or recording. They stay out of
    /// those because the log is then never readied for them.
    #[inline(always)]
    fn may_use_leaves(&self) -> bool {
        self.ignoring == 0 && self.locks.unlocked.is_none() && !record::is_on()
    }

    /// Whether what the call at `site` does to memory goes unchecked.
    #[inline(always)]
    pub(crate) fn ignores(&self, site: Site) -> bool {
        self.ignoring != 0 || crate::callers::is_ignored(site)
    }

    /// Readies the log for a leaf function's access at `pc`, and tells whether it has.
    #[inline(always)]
    fn rebase(&mut self, pc: usize) -> bool {
        if self.may_use_leaves() {
            self.finish_rust_call();
            self.log
                .rebase(self.clocks.stamp().epoch(), &mut self.calls, pc);
        }
        self.may_use_leaves()
    }

    /// Checks and remembers a plain read of any length.
    #[inline(never)]
    pub(crate) fn read(&mut self, site: Site, address: usize, size: usize) {
        self.access(site, address, size, AccessKind::Read);
    }

    /// Checks and remembers a plain write of any length.
    #[inline(never)]
    pub(crate) fn write(&mut self, site: Site, address: usize, size: usize) {
        self.access(site, address, size, AccessKind::Write);
    }

    #[inline(always)]
    fn access(&mut self, site: Site, address: usize, size: usize, kind: AccessKind) {
        self.finish_rust_call();
        if self.record(site, address, size, kind) && self.locks.unlocked.is_some() {
            self.check_locksets(site, address, size, kind);
        }
        self.report_conflicts(site, address, size, action_of(kind));
    }

    /// Checks and remembers an access, and keeps its conflicts for
    /// [`report_conflicts`](Self::report_conflicts). Tells whether the shadow did not stand for it.
    #[inline(always)]
    pub(super) fn record(
        &mut self,
        site: Site,
        address: usize,
        size: usize,
        kind: AccessKind,
    ) -> bool {
        if self.ignores(site) {
            return false;
        }
        let Self {
            calls,
            log,
            clocks,
            shadow,
            ..
        } = self;
        let bytes = shadow::mappable(address, size);
        let access = Access {
            address,
            size: bytes.len(),
            action: action_of(kind),
        };
        let mut logged = false;
        shadow::access(bytes.clone(), kind, clocks, shadow, || {
            if !std::mem::replace(&mut logged, true) {
                log.long(clocks.stamp().epoch(), calls, site, access);
            }
        });
        if logged && record::is_on() {
            self.record_access(site, bytes, kind);
        }
        logged
    }

    /// Reports what the last access ran into. No object is locked.
    #[inline(always)]
    pub(crate) fn report_conflicts(
        &mut self,
        site: Site,
        address: usize,
        size: usize,
        action: Action,
    ) {
        if !self.shadow.conflicts.0.is_empty() {
            report::conflicts(
                self,
                site,
                Access {
                    address,
                    size,
                    action,
                },
            );
        }
    }
}
