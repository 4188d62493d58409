//! The writing end of a history.
//!
//! A signal handler may write between a leaf hook's [`try_append`](HistoryWriter::try_append) and its
//! [`commit`](Entry::commit). So the writer is used through `&self`, and frees no segment while it
//! is borrowed. No handler may run during any other method.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_engine::Held;
use racewarden_engine::causes::Operation;
use racewarden_engine::time::Timestamp;

use super::packed::Packer;
use super::record::{Access, INLINE_SIZE_LIMIT, LoggedLock, Record, SMALL_LIMIT, base_at};
use super::segments::{History, Segment, Words, used};
use crate::stacks::{CallStack, Site};

/// Segments grow from the first length to the second, so a short thread costs little.
const SEGMENT_WORDS: [usize; 2] = [128, 8192];
/// The most words that one access and its context take, besides one for each call.
const FIXED_WORDS: usize = 8;
/// Up to this many new calls are logged with no count of the room that they take.
const FEW_CALLS: usize = 8;
/// The most returns that a `Call` or a `Base` can carry.
const MOST_RETURNS: usize = SMALL_LIMIT - 1;

/// Ends each segment, and is all of the segment of a writer that has none yet.
static END_MARK: AtomicU64 = AtomicU64::new(1);

impl<S> From<&Held<S>> for LoggedLock {
    #[inline(always)]
    fn from(held: &Held<S>) -> Self {
        Self {
            address: held.site.address,
            mode: held.mode,
        }
    }
}

/// What a thread is in the middle of when it makes an access.
pub trait Context: Copy {
    fn timestamp(self) -> Timestamp;
    fn calls(&self) -> &CallStack;
    /// The locks that it holds, in the order in which it took them.
    fn locks(self) -> Vec<LoggedLock>;
}

#[repr(C)]
pub struct HistoryWriter {
    /// The pc that short accesses count from, or 0 if the calls may have changed since they were logged.
    base: Cell<usize>,
    /// A word of one of the writer's segments, or `END_MARK`. It is free if it is zero; a bound would
    /// not do, as a signal handler may move to a new segment while a hook holds this pointer.
    next: Cell<*const AtomicU64>,
    /// The site of the last `Site` record. It stands while `base` is not 0.
    site: Cell<Site>,
    /// The address of the last segment, and its length in bytes without the end mark.
    start: Cell<usize>,
    len: Cell<usize>,
    /// How many more words it has than events of the program.
    overhead: Cell<isize>,
    timestamp: Cell<Timestamp>,
    /// All ones, or 0 if [`try_append`](Self::try_append) must always fail.
    base_mask: usize,
    logged_calls: Cell<usize>,
    ring: RefCell<Ring>,
}

/// What the writer needs only to start a segment.
struct Ring {
    history: Arc<History>,
    /// The events of the full segments.
    events: u64,
    /// The least number of events to keep.
    limit: u64,
    packer: Packer,
    /// The words of segments that have been packed, and the histories of the thread's earlier ids.
    spares: Vec<Vec<AtomicU64>>,
    earlier: Vec<Arc<History>>,
}

/// A record, and the free word that it may be written to.
pub struct Entry<'a> {
    writer: &'a HistoryWriter,
    word: *const AtomicU64,
    record: u64,
}

impl Entry<'_> {
    /// Writes the record. Doing so again changes nothing.
    #[inline(always)]
    pub fn commit(&self) {
        // SAFETY: the word lies in a segment of the writer, which is borrowed and so frees none.
        unsafe { &*self.word }.store(self.record, Ordering::Release);
        // It was zero, so it is no end mark, and the next word is in the segment too.
        self.writer.next.set(self.word.wrapping_add(1));
    }
}

impl HistoryWriter {
    /// A writer that keeps at least `limit` events.
    pub fn new(limit: u64, fast_path_enabled: bool) -> Self {
        let ring = Ring {
            history: Arc::default(),
            events: 0,
            limit,
            packer: Packer::default(),
            spares: Vec::new(),
            earlier: Vec::new(),
        };
        Self {
            base: Cell::new(0),
            next: Cell::new(&END_MARK),
            site: Cell::new(Site::hook(0)),
            start: Cell::new(0),
            len: Cell::new(0),
            overhead: Cell::new(0),
            timestamp: Cell::new(Timestamp(0)),
            base_mask: if fast_path_enabled { usize::MAX } else { 0 },
            logged_calls: Cell::new(0),
            ring: RefCell::new(ring),
        }
    }

    /// The history that is being written.
    pub fn history(&self) -> Arc<History> {
        Arc::clone(&self.ring.borrow().history)
    }

    /// Goes on in a new history, since the thread has a new id.
    pub fn start_new_history(&self) {
        let ring = &mut *self.ring.borrow_mut();
        ring.earlier.push(std::mem::take(&mut ring.history));
        (ring.events, ring.packer) = Default::default();
        self.next.set(&END_MARK);
        self.len.set(0);
        self.context_changed();
    }

    /// Ends the history, which gives up most of its unused room and may be cleared from here on.
    pub fn close(self) {
        let mut ring = self.ring.into_inner();
        ring.history.close(&mut ring.packer);
    }

    /// Whether [`try_append`](Self::try_append) can succeed.
    #[inline(always)]
    pub fn fast_path_enabled(&self) -> bool {
        self.base_mask != 0
    }

    /// The last timestamp that was logged. No access has been logged in a later one.
    pub fn last_timestamp(&self) -> Timestamp {
        self.timestamp.get()
    }

    /// Says that the thread's calls may have changed, which closes the fast path.
    #[inline(always)]
    pub fn context_changed(&self) {
        self.base.set(0);
    }

    /// Logs `record` if there is a word for it, and tells whether there was. If not, the next access starts
    /// a segment, and that repeats the timestamp and the locks.
    #[inline(always)]
    fn note(&self, record: Record) -> bool {
        let entry = self.entry(self.next.get(), record);
        entry.inspect(Entry::commit).is_some()
    }

    #[inline(always)]
    pub fn set_timestamp(&self, timestamp: Timestamp) {
        let record = match timestamp.0.wrapping_sub(self.timestamp.get().0) {
            0 => return,
            1 => Record::Tick,
            _ => (std::hint::cold_path(), Record::Timestamp(timestamp)).1,
        };
        if self.note(record) {
            self.timestamp.set(timestamp);
        }
    }

    /// Says that `lock` has been added to the end of the thread's list.
    #[inline(always)]
    pub fn lock_taken(&self, lock: LoggedLock) {
        self.note(Record::Lock(lock));
    }

    /// Says that the lock at `index` has been taken off the thread's list.
    #[inline(always)]
    pub fn lock_dropped(&self, index: usize) {
        self.note(Record::LockDropped(index));
    }

    #[inline(always)]
    pub fn fenced(&self, operation: Operation) {
        self.note(Record::Fence(operation));
    }

    /// A number that changes whenever something is logged.
    #[inline(always)]
    pub fn position(&self) -> usize {
        self.next.get().addr()
    }

    /// Comes before a signal handler, and leaves the next word to a hook that it may have interrupted.
    pub fn interrupted(&self) {
        self.note(Record::Size(0));
        self.context_changed();
    }

    /// `word` has been `next`, or follows a free word that has.
    #[inline(always)]
    fn entry(&self, word: *const AtomicU64, record: Record) -> Option<Entry<'_>> {
        // SAFETY: such a word never lies past an end mark, and no segment is freed while `self` is borrowed.
        (unsafe { &*word }.load(Ordering::Relaxed) == 0).then(|| Entry {
            writer: self,
            word,
            record: record.encode(),
        })
    }

    /// The one word that logs a hook's access. `None` if [`write_context`](Self::write_context) must
    /// come first.
    #[inline(always)]
    pub fn try_append(
        &self,
        address: usize,
        size: usize,
        write: bool,
        pc: usize,
    ) -> Option<Entry<'_>> {
        let offset = pc.wrapping_sub(self.base.get());
        (offset < SMALL_LIMIT).then_some(())?;
        self.entry(
            self.next.get(),
            Record::Short {
                address,
                size,
                write,
                offset,
            },
        )
    }

    /// Logs the context, so that [`try_append`](Self::try_append) succeeds for `pc` if the fast path
    /// is enabled.
    #[inline(always)]
    pub fn write_context(&self, context: impl Context, pc: usize) {
        self.log_base(self.log_context(context), pc);
    }

    /// Does what [`write_context`](Self::write_context) would if little has changed, and tells whether
    /// it has. It calls nothing.
    #[inline(always)]
    pub fn try_write_context(&self, calls: &CallStack, pc: usize) -> bool {
        self.try_log_context(calls)
            .map(|out| self.log_base(out, pc))
            .is_some()
    }

    #[inline(always)]
    fn log_base(&self, mut out: Room<'_>, pc: usize) {
        self.overhead
            .update(|words| words + isize::from(out.returns == 0));
        out.put(Record::Base {
            pc,
            returns: out.returns,
        });
        self.advance(out);
        self.base.set(base_at(pc) & self.base_mask);
    }

    /// Logs any access. The thread is not ignoring accesses, as this opens the fast path too.
    #[inline(always)]
    pub fn append(&self, context: impl Context, site: Site, access: Access) {
        self.append_operation(context, site, access, Operation::NONE);
    }

    /// Logs any access, which may be that of an atomic `operation`.
    #[inline(always)]
    pub fn append_operation(
        &self,
        context: impl Context,
        site: Site,
        access: Access,
        operation: Operation,
    ) {
        let Access {
            address,
            size,
            kind,
        } = access;
        if size >= INLINE_SIZE_LIMIT {
            return self.append_long(context, site, access);
        }
        let (word, record) = (
            self.next.get(),
            Record::Long {
                address,
                size,
                kind,
                operation,
            },
        );
        if self.base.get() != 0
            && let Some(first) = self.entry(word, record)
        {
            if self.site.get() == site {
                return first.commit();
            }
            if let Some(second) = self.entry(word.wrapping_add(1), record) {
                Entry {
                    record: Record::Site(site).encode(),
                    ..first
                }
                .commit();
                second.commit();
                return self.set_site(site, 1);
            }
        }
        self.at_site(context, site, record.encode());
    }

    /// Follows the record of `site`, and that many `words` of an access.
    #[inline(always)]
    fn set_site(&self, site: Site, words: usize) {
        self.overhead
            .update(|overhead| overhead + words.cast_signed());
        self.site.set(site);
        self.base.set(base_at(site.pc) & self.base_mask);
    }

    #[inline(never)]
    fn append_long(&self, context: impl Context, site: Site, access: Access) {
        let Access {
            address,
            size,
            kind,
        } = access;
        let words = [
            Record::Size(size),
            Record::Long {
                address,
                size: 0,
                kind,
                operation: Operation::NONE,
            },
        ];
        self.log_site(self.log_context(context), site, &words.map(Record::encode));
    }

    /// Logs the context, the site and an encoded record.
    #[inline(never)]
    fn at_site(&self, context: impl Context, site: Site, word: u64) {
        match self.try_log_context(context.calls()) {
            Some(out) => self.log_site(out, site, &[word]),
            None => self.at_site_in_new_context(context, site, word),
        }
    }

    #[inline(never)]
    fn at_site_in_new_context(&self, context: impl Context, site: Site, word: u64) {
        self.log_site(self.log_context(context), site, &[word]);
    }

    #[inline(always)]
    fn log_site(&self, mut out: Room<'_>, site: Site, words: &[u64]) {
        if out.returns != 0 {
            out.put(Record::CallsKept(self.logged_calls.get()));
        }
        out.put(Record::Site(site));
        words.iter().for_each(|&word| out.put_word(word));
        self.advance(out);
        self.set_site(site, words.len());
    }

    /// Does what [`log_context`](Self::log_context) would, if there has been no more than some
    /// returns and one call.
    #[inline(always)]
    fn try_log_context(&self, calls: &CallStack) -> Option<Room<'_>> {
        let mut out = self.room(FIXED_WORDS)?;
        let logged = self.logged_calls.get();
        let (kept, call) = calls.log_top(logged, MOST_RETURNS)?;
        out.returns = logged - kept;
        self.logged_calls.set(kept + usize::from(call.is_some()));
        if let Some(pc) = call {
            out.put_call(pc);
        }
        Some(out)
    }

    /// Logs all calls but not the last returns, and gives the room that is left for an access.
    #[inline(always)]
    fn log_context(&self, context: impl Context) -> Room<'_> {
        let (calls, logged) = (context.calls(), self.logged_calls.get());
        let kept = calls.still_logged(logged);
        let is_near = calls.known_depth() - kept <= FEW_CALLS && logged - kept < MOST_RETURNS;
        let Some(mut out) = self.room(FIXED_WORDS + FEW_CALLS).filter(|_| is_near) else {
            return self.log_far_context(context);
        };
        out.returns = logged - kept;
        self.log_calls(calls, kept, &mut out);
        out
    }

    #[inline(always)]
    fn log_calls(&self, calls: &CallStack, kept: usize, out: &mut Room<'_>) {
        calls.log_above(kept, |pc| out.put_call(pc));
        self.logged_calls.set(calls.known_depth());
    }

    /// Logs any number of calls and returns, in a new segment if need be.
    #[cold]
    fn log_far_context(&self, context: impl Context) -> Room<'_> {
        let (calls, depth) = (context.calls(), context.calls().known_depth());
        let kept = || calls.still_logged(self.logged_calls.get());
        let room = self.room(FIXED_WORDS + FEW_CALLS + depth - kept());
        let mut out = room
            .unwrap_or_else(|| self.start_segment(context.timestamp(), &context.locks(), depth));
        if kept() != self.logged_calls.get() {
            out.put(Record::CallsKept(kept()));
        }
        self.log_calls(calls, kept(), &mut out);
        out
    }

    /// The next `words` of the last segment, if they are free.
    #[inline(always)]
    fn room(&self, words: usize) -> Option<Room<'_>> {
        let next = self.next.get();
        let left = self
            .len
            .get()
            .checked_sub(next.addr().wrapping_sub(self.start.get()))?;
        (left / size_of::<u64>() >= words).then_some(())?;
        // SAFETY: the words lie in the last segment, which is not freed while `self` is borrowed.
        let words = unsafe { std::slice::from_raw_parts(next, words) };
        (words.first()?.load(Ordering::Relaxed) == 0).then_some(Room {
            start: next,
            words,
            used: 0,
            returns: 0,
        })
    }

    /// Moves past what has been written. A room holds no end mark, so that is at most up to one.
    #[inline(always)]
    fn advance(&self, out: Room<'_>) {
        self.next.set(out.start.wrapping_add(out.used));
    }

    /// Starts a segment with the timestamp and the locks, and with room for `depth` calls.
    #[cold]
    fn start_segment(&self, timestamp: Timestamp, locks: &[LoggedLock], depth: usize) -> Room<'_> {
        let context = 1 + locks.len() + depth;
        let ring = &mut *self.ring.borrow_mut();
        let segments = &mut ring.history.segments.lock().0;
        let mut len = SEGMENT_WORDS[0];
        if let Some(Segment {
            words: Words::Raw(words),
            events,
            ..
        }) = segments.back_mut()
        {
            *events = used(words)
                .len()
                .saturating_add_signed(-self.overhead.get()) as u64;
            ring.events += *events;
            len = (4 * words.len()).min(SEGMENT_WORDS[1]);
        }
        let needed = context + FIXED_WORDS + FEW_CALLS;
        len = len.max((4 * needed).next_power_of_two());
        // The last segment stays as it is, since an interrupted hook may be about to write to it.
        if let Some(full) = segments.iter_mut().nth_back(1) {
            ring.spares.extend(full.words.pack(&mut ring.packer));
        }
        // Segments go a group at a time.
        while let Some(count) =
            (1..segments.len()).find(|&next| segments[next].words.stands_alone())
            && let events = segments.range(..count).map(|it| it.events).sum::<u64>()
            && ring.events - events >= ring.limit
        {
            ring.events -= events;
            segments.drain(..count);
        }
        let words = match ring.spares.iter().rposition(|words| words.len() == len) {
            Some(index) => ring.spares.swap_remove(index),
            None => (0..len).map(|_| AtomicU64::new(0)).collect(),
        };
        // SAFETY: only this thread writes the words, and readers need the lock that it holds.
        unsafe { words.as_ptr().cast_mut().write_bytes(0, len - 1) };
        words[len - 1].store(END_MARK.load(Ordering::Relaxed), Ordering::Relaxed);
        self.next.set(words.as_ptr());
        self.start.set(words.as_ptr().addr());
        self.len.set(size_of_val(&words[1..]));
        segments.push_back(Segment {
            words: Words::Raw(words),
            first_timestamp: timestamp,
            events: 0,
            index: None,
        });
        self.overhead.set(context.cast_signed());
        self.timestamp.set(timestamp);
        self.site.set(Site::hook(0));
        self.base.set(0);
        self.logged_calls.set(0);
        let mut out = self.room(needed).expect("a new segment is empty");
        out.put(Record::Timestamp(timestamp));
        locks.iter().for_each(|&lock| out.put(Record::Lock(lock)));
        out
    }
}

/// Free words of a segment, and how many of them have been written.
struct Room<'a> {
    start: *const AtomicU64,
    words: &'a [AtomicU64],
    used: usize,
    /// The returns that the next `Call` or `Base` is to carry.
    returns: usize,
}

impl Room<'_> {
    #[inline(always)]
    fn put(&mut self, record: Record) {
        self.put_word(record.encode());
    }

    #[inline(always)]
    fn put_call(&mut self, pc: usize) {
        let returns = std::mem::take(&mut self.returns);
        self.put(Record::Call { pc, returns });
    }

    #[inline(always)]
    fn put_word(&mut self, word: u64) {
        self.words[self.used].store(word, Ordering::Release);
        self.used += 1;
    }
}
