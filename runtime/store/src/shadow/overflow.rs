//! The writes, or the reads, of one word while it is being updated: a cell in the primary cells, and a cell
//! or a list in the overflow slot.

use racewarden_engine::{Cell, VectorClock};
use racewarden_sys::free_list::{FreeList, Pool};
use racewarden_sys::lock::Mutex;
use racewarden_sys::rank;
use racewarden_sys::spin::{SpinGuard, SpinLocked};
use smallvec::SmallVec;

use super::slot::{LISTED, ONE_THREAD, Slot, Value};
use super::{Local, Word};

type Cells = SmallVec<[Cell; 5]>;
pub type List = SpinLocked<Cells>;

pub(super) type SpareLists = FreeList<List, { rank::OVERFLOW_POOL }>;

pub static POOL: Pool<List, { rank::OVERFLOW_POOL }> = Mutex::new(Vec::new());

/// Where a list's address lies in a slot.
const LIST_SHIFT: u32 = 16;

/// Tells a word's list of reads from its list of writes.
fn key(word: Word, writes: bool) -> usize {
    word.address() + usize::from(writes)
}

pub(super) struct CellSet {
    pub first: Cell,
    /// Empty if there is a list.
    pub second: Cell,
    list: Option<SpinGuard<'static, Cells>>,
}

impl CellSet {
    /// `LISTS` is false if the caller knows that `second` is no list.
    #[inline(always)]
    pub(super) fn open<const LISTS: bool>(
        word: Word,
        writes: bool,
        first: Cell,
        second: Value,
    ) -> Self {
        if LISTS && second.has(LISTED) {
            let list = list_in(second).lock_at(key(word, writes));
            return Self {
                first,
                second: Cell::EMPTY,
                list,
            };
        }
        Self {
            first,
            second: second.cell(),
            list: None,
        }
    }

    #[inline(always)]
    pub(super) fn any(&self, test: impl Fn(Cell) -> bool) -> bool {
        let listed = |list: &SpinGuard<'_, Cells>| list.iter().any(|&cell| test(cell));
        test(self.first) || test(self.second) || self.list.as_ref().is_some_and(listed)
    }

    #[inline(always)]
    pub(super) fn for_each(&mut self, mut visit: impl FnMut(&mut Cell)) {
        if !self.first.is_empty() {
            visit(&mut self.first);
        }
        self.for_each_spilled(visit);
    }

    #[inline(always)]
    fn for_each_spilled(&mut self, mut visit: impl FnMut(&mut Cell)) {
        if let Some(list) = &mut self.list {
            let (cells, mut kept) = (list.as_mut_slice(), 0);
            for index in 0..cells.len() {
                let mut cell = cells[index];
                visit(&mut cell);
                cells[kept] = cell;
                kept += usize::from(!cell.is_empty());
            }
            list.truncate(kept);
        } else if !self.second.is_empty() {
            visit(&mut self.second);
        }
    }

    /// Whether adding `access` would take a list, beside a cell whose thread may be replacing it.
    #[inline(always)]
    pub(super) fn is_crowded(&self, access: Cell, clock: &VectorClock) -> bool {
        let is_full = !self.first.is_empty() && (!self.second.is_empty() || self.list.is_some());
        is_full
            && [self.first, self.second]
                .iter()
                .any(|cell| !cell.precedes(access, clock))
    }

    /// Adds `access`. It goes in the primary cells, where the hooks find it, unless a concurrent access is
    /// there: the two would take turns to push each other out.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        word: Word,
        access: Cell,
        clock: &VectorClock,
        lists: &mut SpareLists,
    ) {
        let spilled = if self.first.precedes(access, clock) {
            std::mem::replace(&mut self.first, access)
        } else {
            access
        };
        if !spilled.is_empty() {
            self.add_to_overflow(word, spilled, lists);
        }
    }

    #[inline(always)]
    pub(super) fn add_to_overflow(&mut self, word: Word, spilled: Cell, lists: &mut SpareLists) {
        // The fast path replaces the primary cells without a look at these, so they may be out of date.
        self.for_each_spilled(|cell| *cell = cell.without_subsumed_in_thread(spilled));
        if let Some(list) = &mut self.list {
            list.push(spilled);
        } else if self.second.is_empty() {
            self.second = spilled;
        } else {
            let second = std::mem::replace(&mut self.second, Cell::EMPTY);
            let is_write = spilled.is_write();
            self.list = Some(new_list(key(word, is_write), [second, spilled], lists));
        }
    }

    /// What the overflow slot should hold.
    #[inline(always)]
    pub(super) fn close(self, lists: &mut SpareLists) -> Value {
        match self.list {
            None => Value::new(self.second, 0),
            Some(list) => close_list(list, self.first, lists),
        }
    }
}

/// Adds what is left of `old`, which `access` pushes out of the primary cells, to what the `second` slot
/// holds, and gives the cell for the primary cells. All of it is one thread's. `None` if the list is gone.
#[inline(always)]
pub(super) fn step_down(
    word: Word,
    second: &Slot,
    old: Cell,
    access: Cell,
    local: &mut Local,
) -> Option<Cell> {
    let (left, mut kept, older) = (old.without_subsumed(access), access, second.get());
    let mut remainder = |cell: Cell| match cell.merges_with(access) {
        true => {
            kept = kept.merged(cell);
            Cell::EMPTY
        }
        false => cell
            .without_subsumed(access)
            .without_subsumed_in_thread(left),
    };
    let key = key(word, access.is_write());
    if !older.has(LISTED) {
        let list = new_list(key, [remainder(older.cell()), left], &mut local.lists);
        second.set(listed(list.record(), ONE_THREAD));
        return Some(kept);
    }
    let mut list = list_in(older).lock_at(key)?;
    let (cells, mut len) = (list.as_mut_slice(), 0);
    for index in 0..cells.len() {
        let cell = remainder(cells[index]);
        cells[len] = cell;
        len += usize::from(!cell.is_empty());
    }
    match cells.get_mut(len) {
        Some(gap) => *gap = left,
        None => list.push(left),
    }
    list.truncate(len + 1);
    Some(kept)
}

/// The list of an overflow slot that has one.
#[inline(always)]
fn list_in(second: Value) -> &'static List {
    // SAFETY: `listed` stored the address of a list, and lists are never freed.
    unsafe { &*((second.0 >> LIST_SHIFT) as *const List) }
}

fn listed(list: &'static List, flags: u64) -> Value {
    Value((std::ptr::from_ref(list) as u64) << LIST_SHIFT | LISTED | flags)
}

fn new_list(key: usize, cells: [Cell; 2], lists: &mut SpareLists) -> SpinGuard<'static, Cells> {
    let mut list = lists.take().lock();
    list.give_to(key);
    list.extend(cells);
    list
}

#[inline]
fn close_list(mut list: SpinGuard<'static, Cells>, first: Cell, lists: &mut SpareLists) -> Value {
    let record = list.record();
    if list.len() > 1 {
        let is_older =
            |cell: &Cell| cell.thread() == first.thread() && cell.epoch() <= first.epoch();
        let flags = if list.iter().all(is_older) {
            ONE_THREAD
        } else {
            0
        };
        return listed(record, flags);
    }
    let last = list.pop().unwrap_or(Cell::EMPTY);
    list.give_to(0);
    drop(list);
    lists.put(record);
    Value::new(last, 0)
}
