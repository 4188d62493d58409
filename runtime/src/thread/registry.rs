//! Who had which thread id when, and what is remembered of threads that have ended.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use racewarden_engine::{Epoch, IdPool, Stamp, ThreadClocks, ThreadId};
use racewarden_report::raw::ThreadNumber;

use super::Thread;
use super::life::Life;
use crate::history::History;
use crate::locks::ThreadLocks;
use crate::shadow::Sheets;
use crate::signals::stack::Spares;
use crate::stacks::StackId;
use crate::sys::lock::Mutex;
use crate::watch::Board;
use crate::{options, report};

/// How many ended threads reports can still name.
const ENDED_THREADS: usize = 1 << 14;

/// Ended threads' histories may fill this many bytes for each event of the history option, or an
/// eighth of that once there are many.
const ENDED_HISTORY_BYTES_PER_EVENT: u64 = 256;
const MANY_HISTORIES: usize = 64;

pub(crate) static REGISTRY: Mutex<Registry> = Mutex::new(Registry {
    ids: IdPool::new(),
    next_number: 0,
    terms: BTreeMap::new(),
    identities: BTreeMap::new(),
    lives: BTreeMap::new(),
    handles: BTreeMap::new(),
    dying: Vec::new(),
    sheets: BTreeMap::new(),
    signal_stacks: Spares::new(),
    ended: VecDeque::new(),
    ended_histories: VecDeque::new(),
    ended_history_bytes: 0,
});

/// What a report says of a thread.
pub(crate) struct Identity {
    pub number: ThreadNumber,
    /// Who created it, and where.
    pub origin: Option<(ThreadNumber, StackId)>,
    pub board: Board,
}

/// One thread's use of one id.
#[derive(Clone)]
pub(crate) struct Term {
    pub number: ThreadNumber,
    pub history: Arc<History>,
    last_epoch: Epoch,
}

/// A thread's identity, and the name that the program gave it.
type Named = (Arc<Identity>, Option<String>);

pub(crate) struct Registry {
    pub(super) ids: IdPool,
    pub(super) next_number: ThreadNumber,
    /// By id and first epoch.
    terms: BTreeMap<(ThreadId, Epoch), Term>,
    identities: BTreeMap<ThreadNumber, Named>,
    /// The threads that have not been retired.
    pub(super) lives: BTreeMap<ThreadNumber, Life>,
    pub(super) handles: BTreeMap<libc::pthread_t, ThreadNumber>,
    /// Detached threads that are on their way out.
    pub(super) dying: Vec<ThreadNumber>,
    /// The sheets of ids that are not in use.
    sheets: BTreeMap<ThreadId, Sheets>,
    pub(super) signal_stacks: Spares,
    /// Oldest first, with the key of each one's last term.
    ended: VecDeque<(ThreadNumber, (ThreadId, Epoch))>,
    /// Oldest first, with each one's last stamp and size.
    ended_histories: VecDeque<(Arc<History>, Stamp, usize)>,
    ended_history_bytes: usize,
}

impl Registry {
    fn term_entry(&mut self, stamp: Stamp) -> Option<(&(ThreadId, Epoch), &mut Term)> {
        let keys = (stamp.thread(), Epoch(0))..=(stamp.thread(), stamp.epoch());
        self.terms
            .range_mut(keys)
            .next_back()
            .filter(|(_, term)| stamp.epoch() <= term.last_epoch)
    }

    /// The thread that made `stamp`, unless it has been forgotten.
    pub(crate) fn term(&mut self, stamp: Stamp) -> Option<Term> {
        self.term_entry(stamp).map(|(_, term)| term.clone())
    }

    pub(crate) fn identity(&self, number: ThreadNumber) -> Option<&Named> {
        self.identities.get(&number)
    }

    /// The thread that `handle` stands for.
    pub(crate) fn number(&self, handle: libc::pthread_t) -> Option<ThreadNumber> {
        self.handles.get(&handle).copied()
    }

    pub(crate) fn set_name(&mut self, number: ThreadNumber, name: String) {
        if let Some(named) = self.identities.get_mut(&number) {
            crate::record::thread_name(number, &name);
            named.1 = Some(name);
        }
    }

    /// The thread whose stack or thread-local storage holds `address`.
    pub(crate) fn stack_owner(&self, address: usize) -> Option<ThreadNumber> {
        let holds = |stack: &Range<usize>| stack.contains(&address);
        self.lives
            .iter()
            .rev()
            .find(|(_, life)| holds(&life.stack))
            .map(|(&number, _)| number)
    }

    /// An id for a thread that comes after `clocks`.
    pub(super) fn take_id(&mut self, clocks: &mut ThreadClocks) -> Stamp {
        if let Some(start) = self.ids.take(clocks.clock()) {
            return start;
        }
        self.ids.join_all_retired(clocks);
        report::warn_later(report::Warning::OutOfThreadIds);
        self.ids.take(clocks.clock()).unwrap_or_else(|| {
            report::fatal("more than 65535 threads are running or waiting to be joined")
        })
    }

    pub(super) fn start_term(&mut self, start: Stamp, number: ThreadNumber) -> Arc<History> {
        let history = Arc::<History>::default();
        let term = Term {
            number,
            history: Arc::clone(&history),
            last_epoch: Epoch(u32::MAX),
        };
        self.terms.insert((start.thread(), start.epoch()), term);
        history
    }

    /// The state of a new thread.
    pub(super) fn enrol(
        &mut self,
        clocks: ThreadClocks,
        locks: ThreadLocks,
        origin: Option<(ThreadNumber, StackId)>,
    ) -> Box<Thread> {
        let (start, number) = (clocks.stamp(), self.next_number);
        self.next_number += 1;
        let identity = Arc::new(Identity {
            number,
            origin,
            board: Board::default(),
        });
        self.identities
            .insert(number, (Arc::clone(&identity), None));
        let mut thread = Thread::new(clocks, locks, identity, self.start_term(start, number));
        thread.shadow.sheets = self.sheets.remove(&start.thread()).unwrap_or_default();
        thread
    }

    /// Takes back the id of a thread that runs no more. See [`IdPool::retire`] for `idle`.
    pub(super) fn retire(&mut self, thread: &mut Thread, idle: bool) {
        let last = thread.clocks.stamp();
        thread.record_op(crate::record::Op::Exit, 0);
        self.ids.retire(&thread.clocks, idle);
        if !thread.shadow.sheets.is_empty() {
            self.sheets
                .insert(last.thread(), std::mem::take(&mut thread.shadow.sheets));
        }
        if let Some((&key, term)) = self.term_entry(last) {
            term.last_epoch = last.epoch();
            term.history.shrink();
            let (history, bytes) = (Arc::clone(&term.history), term.history.bytes());
            self.ended.push_back((thread.identity.number, key));
            self.ended_histories.push_back((history, last, bytes));
            self.ended_history_bytes += bytes;
        }
        self.forget_oldest();
    }

    fn forget_oldest(&mut self) {
        if self.ended.len() > ENDED_THREADS
            && let Some((number, key)) = self.ended.pop_front()
        {
            self.identities.remove(&number);
            self.terms.remove(&key);
        }
        let budget =
            options::get().history.max(options::DEFAULT_HISTORY) * ENDED_HISTORY_BYTES_PER_EVENT;
        let is_over = |bytes: usize, count: usize| {
            let share = if count > MANY_HISTORIES { 8 } else { 1 };
            bytes as u64 > budget / share || count > ENDED_THREADS
        };
        while is_over(self.ended_history_bytes, self.ended_histories.len()) {
            self.forget_history(0);
        }
    }

    /// Called by the only thread there is. What it has seen can race with nothing any more.
    pub(super) fn forget_histories_seen_by(&mut self, clocks: &ThreadClocks) {
        while let Some((_, last, _)) = self.ended_histories.back()
            && clocks.clock().has_seen(*last)
        {
            self.forget_history(self.ended_histories.len() - 1);
        }
    }

    fn forget_history(&mut self, index: usize) {
        if let Some((history, _, bytes)) = self.ended_histories.remove(index) {
            history.clear();
            self.ended_history_bytes -= bytes;
        }
    }
}
