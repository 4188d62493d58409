//! The writing end of a history.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_engine::{Epoch, Holds};

use super::record::{ALL_LOCKS, INLINE_SIZE_LIMIT, Record, SMALL_LIMIT, base_at};
use super::{Access, History, Segment};
use crate::locks::{Held, LockSite};
use crate::stacks::{CallStack, Site};

/// Segments grow from the first length to the second, so a short thread costs little.
const SEGMENT_WORDS: Range<usize> = 128..8192;

/// The most words that one access and its context take, besides one for each call and lock.
const FIXED_WORDS: usize = 8;

/// Up to this many new calls are logged with no count of the room that they take.
const FEW_CALLS: usize = 8;

/// One more than the returns that a `Call` or a `Base` can carry.
const MOST_RETURNS: usize = SMALL_LIMIT / 2;

/// Ends each segment, and is all of the segment of a log that has none yet.
static FULL: AtomicU64 = AtomicU64::new(1);

pub(crate) struct Log {
    /// The pc that short accesses count from, or 0 if the context has changed since it was logged.
    base: usize,
    /// The next word of a segment that the history holds. It is free if it is zero; a bound would
    /// not do, as a signal handler may move to a new segment while a hook holds this pointer.
    next: *const AtomicU64,
    /// The words of the last segment, without its end mark.
    segment: Range<*const AtomicU64>,
    /// While `next` is fewer bytes than this into it, it has room for a few calls and an access.
    roomy_bytes: usize,
    /// How many more words it has than events of the program.
    overhead: isize,
    /// The events of the full segments.
    events: u64,
    /// The least number of events to keep.
    limit: u64,
    epoch: Epoch,
    /// All ones, or 0 if the hooks' leaf functions must find the log unready at all times.
    base_mask: usize,
    /// Whether a lock has been taken or given up since the last access.
    has_lock_news: bool,
    logged_calls: usize,
    logged_locks: usize,
    /// How many of the logged locks are still held.
    kept_locks: usize,
    /// The positions of those that have gone from among them, in turn.
    dropped_locks: Vec<usize>,
    locks: Holds<LockSite>,
    history: Arc<History>,
}

// SAFETY: the pointers lead into `history`, which the log keeps alive wherever it goes.
unsafe impl Send for Log {}

/// A record, and the free word that it may be written to.
pub(crate) struct Pending {
    word: *const AtomicU64,
    record: u64,
}

impl Log {
    pub(crate) fn new(history: Arc<History>, limit: u64, serves_leaves: bool) -> Self {
        Self {
            base: 0,
            next: &FULL,
            segment: &FULL..&FULL,
            roomy_bytes: 0,
            overhead: 0,
            events: 0,
            limit,
            epoch: Epoch(0),
            base_mask: if serves_leaves { usize::MAX } else { 0 },
            has_lock_news: false,
            logged_calls: 0,
            logged_locks: 0,
            kept_locks: 0,
            dropped_locks: Vec::new(),
            locks: Holds::default(),
            history,
        }
    }

    /// Carries on in another history, with the same locks.
    pub(crate) fn move_to(&mut self, history: Arc<History>) {
        let locks = std::mem::take(&mut self.locks);
        *self = Self {
            locks,
            ..Self::new(history, self.limit, self.serves_leaves())
        };
    }

    /// Whether [`prepare`](Self::prepare) can succeed.
    #[inline(always)]
    pub(crate) fn serves_leaves(&self) -> bool {
        self.base_mask != 0
    }

    /// The epoch of the last access that was logged.
    pub(crate) fn last_epoch(&self) -> Epoch {
        self.epoch
    }

    /// Says that the thread's calls or epoch have changed.
    #[inline(always)]
    pub(crate) fn context_changed(&mut self) {
        self.base = 0;
    }

    /// The locks that the thread holds.
    #[inline(always)]
    pub(crate) fn holds(&self) -> &Holds<LockSite> {
        &self.locks
    }

    /// For the lock-order graph, which adds and removes none.
    pub(crate) fn holds_mut(&mut self) -> &mut Holds<LockSite> {
        &mut self.locks
    }

    #[inline(always)]
    pub(crate) fn locked(&mut self, hold: Held) {
        self.locks.push(hold);
        self.has_lock_news = true;
        self.context_changed();
    }

    /// Takes the hold at `index` off the list.
    #[inline(always)]
    pub(crate) fn unlocked(&mut self, index: usize) -> Option<Held> {
        if index < self.kept_locks {
            self.kept_locks -= 1;
            if index < self.kept_locks {
                self.dropped_locks.push(index);
            }
        }
        self.has_lock_news = true;
        self.context_changed();
        self.locks.remove(index)
    }

    /// The one word that logs a hook's access, unless it takes [`rebase`](Self::rebase) first.
    #[inline(always)]
    pub(crate) fn prepare(
        &self,
        address: usize,
        size: usize,
        write: bool,
        pc: usize,
    ) -> Option<Pending> {
        let (word, offset) = (self.next, pc.wrapping_sub(self.base));
        // SAFETY: `next` never passes a segment's end mark.
        (offset < SMALL_LIMIT && unsafe { &*word }.load(Ordering::Relaxed) == 0).then(|| Pending {
            word,
            record: Record::Short {
                address,
                size,
                write,
                offset,
            }
            .encode(),
        })
    }

    /// Writing the same `pending` again changes nothing.
    #[inline(always)]
    pub(crate) fn commit(&mut self, pending: &Pending) {
        // SAFETY: `prepare` saw a zero there, so the word lies before its segment's end mark.
        unsafe {
            (*pending.word).store(pending.record, Ordering::Release);
            self.next = pending.word.add(1);
        }
    }

    /// Logs the context, so that [`prepare`](Self::prepare) succeeds for `pc` if the log
    /// [serves leaves](Self::serves_leaves).
    #[inline(always)]
    pub(crate) fn rebase(&mut self, epoch: Epoch, calls: &mut CallStack, pc: usize) {
        let out = self.log_context(epoch, calls);
        self.log_base(out, pc);
    }

    /// The same if little has changed. It tells whether it has, and calls nothing.
    #[inline(always)]
    pub(crate) fn try_rebase(&mut self, epoch: Epoch, calls: &mut CallStack, pc: usize) -> bool {
        let out = self.try_log_context(epoch, calls);
        out.map(|out| self.log_base(out, pc)).is_some()
    }

    #[inline(always)]
    fn log_base(&mut self, mut out: Writer, pc: usize) {
        self.overhead += isize::from(out.returns == 0) - isize::from(out.ticks);
        out.put(Record::Base {
            pc,
            returns: out.returns,
            ticks: out.ticks,
        });
        self.next = out.next;
        self.base = base_at(pc) & self.base_mask;
    }

    /// Logs any access. The thread is not ignoring accesses, as this readies the log for leaves too.
    #[inline(always)]
    pub(crate) fn long(&mut self, epoch: Epoch, calls: &mut CallStack, site: Site, access: Access) {
        let (address, action) = (access.address, access.action);
        if access.size >= INLINE_SIZE_LIMIT {
            return self.very_long(epoch, calls, site, access);
        }
        let size = access.size;
        let word = Record::Long {
            address,
            size,
            action,
        }
        .encode();
        self.at_site(epoch, calls, site, word);
    }

    #[inline(never)]
    fn very_long(&mut self, epoch: Epoch, calls: &mut CallStack, site: Site, access: Access) {
        self.at_site(epoch, calls, site, Record::Size(access.size).encode());
        let mut out = Writer::at(self.next);
        out.put(Record::Long {
            address: access.address,
            size: 0,
            action: access.action,
        });
        self.overhead += 1;
        self.next = out.next;
    }

    /// Logs the context, the site and an encoded record, and leaves room for one more.
    #[inline(never)]
    fn at_site(&mut self, epoch: Epoch, calls: &mut CallStack, site: Site, word: u64) {
        match self.try_log_context(epoch, calls) {
            Some(out) => self.log_site(out, calls, site, word),
            None => self.at_site_afar(epoch, calls, site, word),
        }
    }

    #[inline(never)]
    fn at_site_afar(&mut self, epoch: Epoch, calls: &mut CallStack, site: Site, word: u64) {
        let out = self.log_context(epoch, calls);
        self.log_site(out, calls, site, word);
    }

    #[inline(always)]
    fn log_site(&mut self, mut out: Writer, calls: &CallStack, site: Site, word: u64) {
        if out.returns != 0 {
            out.put(Record::CallsKept(calls.len()));
        }
        let ticks = out.ticks;
        out.put(Record::Site { site, ticks });
        out.put_word(word);
        self.overhead += isize::from(!ticks);
        self.next = out.next;
        self.base = base_at(site.pc) & self.base_mask;
    }

    /// Does what [`log_context`](Self::log_context) would, if there has been no more than some
    /// returns, one call and one release.
    #[inline(always)]
    fn try_log_context(&mut self, epoch: Epoch, calls: &mut CallStack) -> Option<Writer> {
        let rise = epoch.0.wrapping_sub(self.epoch.0);
        (rise <= 1 && !self.has_lock_news && self.is_roomy()).then_some(())?;
        let kept = calls.nearly_as_logged(self.logged_calls)?;
        let mut out = Writer::at(self.next);
        (out.returns, out.ticks) = (self.logged_calls - kept, rise == 1);
        (out.returns < MOST_RETURNS).then_some(())?;
        (self.epoch, self.logged_calls) = (epoch, calls.depth());
        if let Some(pc) = calls.log_top(kept) {
            let returns = std::mem::take(&mut out.returns);
            out.put(Record::Call { pc, returns });
        }
        Some(out)
    }

    /// Logs all changes but the last returns, and leaves room for an access.
    #[inline(always)]
    fn log_context(&mut self, epoch: Epoch, calls: &mut CallStack) -> Writer {
        if self.has_lock_news || !self.is_roomy() {
            self.catch_up(epoch, calls);
        }
        let mut out = Writer::at(self.next);
        let kept = calls.still_logged(self.logged_calls);
        if calls.len() - kept <= FEW_CALLS && self.logged_calls - kept < MOST_RETURNS {
            self.log_calls(calls, kept, &mut out);
        } else {
            self.log_many_calls(epoch, calls);
            out = Writer::at(self.next);
        }
        let rise = epoch
            .0
            .wrapping_sub(std::mem::replace(&mut self.epoch, epoch).0);
        out.ticks = rise == 1;
        if rise > 1 {
            out.put(Record::Epoch(epoch));
        }
        out
    }

    #[inline(always)]
    fn log_calls(&mut self, calls: &mut CallStack, kept: usize, out: &mut Writer) {
        out.returns = self.logged_calls - kept;
        calls.log_above(kept, |pc| {
            let returns = std::mem::take(&mut out.returns);
            out.put(Record::Call { pc, returns });
        });
        self.logged_calls = calls.len();
    }

    /// Logs any number of calls and returns, and leaves room for an access.
    #[cold]
    fn log_many_calls(&mut self, epoch: Epoch, calls: &mut CallStack) {
        if !self.has_room(FIXED_WORDS + calls.len() - calls.still_logged(self.logged_calls)) {
            self.start_segment(epoch, calls.len() + self.locks.len());
        }
        let (mut out, kept) = (Writer::at(self.next), calls.still_logged(self.logged_calls));
        self.log_locks(&mut out);
        if kept != self.logged_calls {
            out.put(Record::CallsKept(kept));
            self.logged_calls = kept;
        }
        self.log_calls(calls, kept, &mut out);
        self.next = out.next;
    }

    /// Logs the locks, and leaves room for a few calls and an access.
    #[inline(never)]
    fn catch_up(&mut self, epoch: Epoch, calls: &CallStack) {
        let locks = self.locks.len() - self.kept_locks + self.dropped_locks.len();
        if !self.has_room(FIXED_WORDS + FEW_CALLS + locks) {
            self.start_segment(epoch, calls.len() + self.locks.len());
        }
        let mut out = Writer::at(self.next);
        self.log_locks(&mut out);
        self.next = out.next;
    }

    #[inline(always)]
    fn log_locks(&mut self, out: &mut Writer) {
        self.has_lock_news = false;
        if self.kept_locks == self.locks.len() && self.kept_locks == self.logged_locks {
            return;
        }
        for &index in &self.dropped_locks {
            out.put(Record::LockDropped(index));
        }
        self.dropped_locks.clear();
        if self.kept_locks == self.locks.len() || self.kept_locks >= ALL_LOCKS {
            out.put(Record::LocksKept(self.kept_locks));
        }
        for (index, hold) in (self.kept_locks..).zip(self.locks.after(self.kept_locks)) {
            out.put(Record::Lock {
                lock: hold.into(),
                kept: index.min(ALL_LOCKS),
            });
        }
        self.kept_locks = self.locks.len();
        self.logged_locks = self.locks.len();
    }

    #[inline(always)]
    fn is_roomy(&self) -> bool {
        self.next.addr().wrapping_sub(self.segment.start.addr()) < self.roomy_bytes
            // SAFETY: `next` lies in the last segment.
            && unsafe { &*self.next }.load(Ordering::Relaxed) == 0
    }

    #[inline(always)]
    fn has_room(&self, words: usize) -> bool {
        self.next >= self.segment.start
            && self.next.wrapping_add(words) <= self.segment.end
            // SAFETY: `next` lies in the last segment.
            && unsafe { &*self.next }.load(Ordering::Relaxed) == 0
    }

    /// Starts a segment whose first `context` words will repeat the calls and locks.
    #[cold]
    fn start_segment(&mut self, epoch: Epoch, context: usize) {
        let mut segments = self.history.0.lock();
        let mut len = SEGMENT_WORDS.start;
        if let Some(last) = segments.back_mut() {
            last.events = last.used().saturating_add_signed(-self.overhead) as u64;
            self.events += last.events;
            len = (4 * last.words.len()).min(SEGMENT_WORDS.end);
        }
        len = len.max((4 * (context + FIXED_WORDS + FEW_CALLS)).next_power_of_two());

        let mut spare = None;
        // The last segment stays, since an interrupted hook may point into it.
        while segments.len() > 1 && self.events - segments[0].events >= self.limit {
            self.events -= segments[0].events;
            spare = segments.pop_front().map(|oldest| oldest.words);
        }
        let mut words = spare
            .filter(|words| words.len() == len)
            .unwrap_or_else(|| (0..len).map(|_| AtomicU64::new(0)).collect());
        words.fill_with(AtomicU64::default);
        *words[len - 1].get_mut() = FULL.load(Ordering::Relaxed);
        segments.push_back(Segment {
            words,
            first_epoch: epoch,
            events: 0,
            index: None,
        });

        self.segment = segments[segments.len() - 1].words[..len - 1].as_ptr_range();
        self.roomy_bytes = (len - 1 - FIXED_WORDS - FEW_CALLS) * size_of::<u64>();
        self.next = self.segment.start;
        self.overhead = context.cast_signed() + 1;
        self.base = 0;
        self.epoch = Epoch(0);
        self.dropped_locks.clear();
        (self.logged_calls, self.logged_locks, self.kept_locks) = (0, 0, 0);
    }
}

/// Writes into room that has been checked.
struct Writer {
    next: *const AtomicU64,
    /// The returns that the next `Call` or `Base` is to carry.
    returns: usize,
    /// The next `Base` or `Site` is to carry a rise of the epoch.
    ticks: bool,
}

impl Writer {
    #[inline(always)]
    fn at(next: *const AtomicU64) -> Self {
        Self {
            next,
            returns: 0,
            ticks: false,
        }
    }

    #[inline(always)]
    fn put(&mut self, record: Record) {
        self.put_word(record.encode());
    }

    #[inline(always)]
    fn put_word(&mut self, word: u64) {
        // SAFETY: `log_context` makes room for every word that it and its callers write.
        unsafe {
            (*self.next).store(word, Ordering::Release);
            self.next = self.next.add(1);
        }
    }
}
