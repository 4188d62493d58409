//! A thread's live calls.
//!
//! Entering a function stores one word. The history and the depot catch up later, and only if they
//! need to: each marks the frames that it knows, and a new call overwrites the marks.
//!
//! A signal handler may use the stack between any two instructions of a hook that is using it, so
//! every method takes `&self`.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::sync::atomic::{Ordering, compiler_fence};

use super::site::Site;

const LOGGED: usize = 1 << 63;
const INTERNED: usize = 1 << 62;
const PC: usize = !(LOGGED | INTERNED);

/// A return address, and its marks.
type Frame = Cell<usize>;

#[repr(C)]
pub struct CallStack {
    /// Wraps below zero if the program returns from calls made on another thread.
    depth: Cell<usize>,
    /// The length and the start of the last of `arrays`, which has the calls, outermost first.
    capacity: Cell<usize>,
    start: Cell<NonNull<Frame>>,
    /// The outgrown ones stay, since a hook that a signal interrupted may still write to one.
    arrays: RefCell<Vec<Vec<Frame>>>,
}

impl Default for CallStack {
    fn default() -> Self {
        Self {
            depth: Cell::new(0),
            capacity: Cell::new(0),
            start: Cell::new(NonNull::dangling()),
            arrays: RefCell::default(),
        }
    }
}

/// One call on a stack, by which to tell later whether it has returned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct CallMark {
    index: usize,
    pc: usize,
}

impl CallMark {
    /// The call's return address.
    pub fn pc(self) -> usize {
        self.pc
    }
}

impl CallStack {
    #[inline(always)]
    fn array(&self) -> &[Frame] {
        let capacity = self.capacity.get();
        compiler_fence(Ordering::Acquire);
        // SAFETY: no array is freed or changed in length before the stack is. Each is longer than the
        // one before, so the capacity fits the start even if a signal handler grew the stack just now.
        unsafe { std::slice::from_raw_parts(self.start.get().as_ptr(), capacity) }
    }

    /// The calls that are known, outermost first.
    #[inline(always)]
    fn frames(&self) -> &[Frame] {
        self.array().get(..self.depth.get()).unwrap_or_default()
    }

    /// How many calls are known.
    #[inline(always)]
    pub fn known_depth(&self) -> usize {
        self.frames().len()
    }

    /// The calls, innermost first.
    pub fn marks(&self) -> impl Iterator<Item = CallMark> {
        let frames = self.frames().iter().enumerate().rev();
        frames.map(|(index, frame)| CallMark {
            index,
            pc: frame.get() & PC,
        })
    }

    /// Whether that call, or another from the same place, is running.
    pub fn is_in(&self, mark: CallMark) -> bool {
        self.frames()
            .get(mark.index)
            .is_some_and(|frame| frame.get() & PC == mark.pc)
    }

    /// Tells whether there was room.
    #[inline(always)]
    pub fn try_push(&self, pc: usize) -> bool {
        let depth = self.depth.get();
        let Some(frame) = self.array().get(depth) else {
            return false;
        };
        self.depth.set(depth + 1);
        // A signal handler's calls go above this one.
        compiler_fence(Ordering::SeqCst);
        frame.set(pc);
        true
    }

    /// Pushes a call, and allocates if need be. No signal handler may run meanwhile.
    #[cold]
    pub fn push(&self, pc: usize) {
        if self.depth.get() > isize::MAX as usize {
            self.depth.set(0);
        }
        if self.depth.get() >= self.capacity.get() {
            let mut array = self.array().to_vec();
            array.resize((2 * self.depth.get()).max(64), Cell::new(0));
            self.start.set(NonNull::from(&array[..]).cast());
            self.capacity.set(array.len());
            self.arrays.borrow_mut().push(array);
        }
        self.try_push(pc);
    }

    /// Counts a call for which there is no room, so that its return is matched.
    pub fn skip(&self) {
        self.depth.set(self.depth.get().wrapping_add(1));
    }

    #[inline(always)]
    pub fn pop(&self) {
        self.depth.set(self.depth.get().wrapping_sub(1));
    }

    /// How many of the lowest bits of a depth [`jump_to`](Self::jump_to) needs.
    pub const JUMP_BITS: u32 = 27;

    #[inline(always)]
    pub fn depth(&self) -> usize {
        self.depth.get()
    }

    /// Goes to the nearest depth with these lowest bits.
    pub fn jump_to(&self, depth: u32) {
        const UNUSED: u32 = u32::BITS - CallStack::JUMP_BITS;
        let change = (depth.wrapping_sub(self.depth() as u32) << UNUSED).cast_signed() >> UNUSED;
        self.depth
            .set(self.depth().wrapping_add_signed(change as isize));
    }

    /// Takes on the `depth` calls of another stack. `frames` are those that the depot kept,
    /// innermost first; the innermost stands in for a recursion that it folded.
    pub fn replace(&self, frames: &[u64], depth: usize) {
        self.depth.set(0);
        let padding = frames.first().into_iter().cycle();
        for &pc in frames.iter().rev().chain(padding).take(depth) {
            self.push(pc as usize);
        }
    }

    /// How many of the outermost `limit` frames still have `mark`.
    #[inline(always)]
    fn marked(&self, limit: usize, mark: usize) -> usize {
        let frames = self.frames();
        let frames = &frames[..frames.len().min(limit)];
        frames
            .iter()
            .rposition(|frame| frame.get() & mark != 0)
            .map_or(0, |index| index + 1)
    }

    /// Gives `visit` every frame above the outermost `known`, and sets `mark` on it.
    #[inline(always)]
    fn mark_above(&self, known: usize, mark: usize, mut visit: impl FnMut(usize)) {
        for frame in self.frames().get(known..).unwrap_or_default() {
            visit(frame.get() & PC);
            frame.set(frame.get() | mark);
        }
    }

    /// Hands the history the innermost frame, if all below it are among the `logged` frames that it
    /// knows. Gives how many of those are still there, and the frame if it is a new one.
    #[inline(always)]
    pub(crate) fn log_top(
        &self,
        logged: usize,
        most_returns: usize,
    ) -> Option<(usize, Option<usize>)> {
        let (array, top) = (self.array(), self.depth().wrapping_sub(1));
        let frame = array.get(top)?;
        let is_logged = |index: usize| index < logged && array[index].get() & LOGGED != 0;
        if is_logged(top) {
            return (logged - top <= most_returns).then_some((top + 1, None));
        }
        (is_logged(top.checked_sub(1)?) && logged - top < most_returns).then_some(())?;
        let pc = frame.get() & PC;
        frame.set(frame.get() | LOGGED);
        Some((top, Some(pc)))
    }

    /// How many of the `logged` frames that the history knows are still there.
    #[inline(always)]
    pub(crate) fn still_logged(&self, logged: usize) -> usize {
        self.marked(logged, LOGGED)
    }

    /// Hands the history every frame above the outermost `known`.
    #[inline(always)]
    pub(crate) fn log_above(&self, known: usize, log: impl FnMut(usize)) {
        self.mark_above(known, LOGGED, log);
    }

    /// How many frames the depot knows.
    #[inline(always)]
    pub(super) fn still_interned(&self) -> usize {
        self.marked(usize::MAX, INTERNED)
    }

    /// Hands the depot every frame above the outermost `known`.
    #[inline(always)]
    pub(super) fn intern_above(&self, known: usize, intern: impl FnMut(usize)) {
        self.mark_above(known, INTERNED, intern);
    }

    /// The stack at `site`, innermost first.
    pub fn at(&self, site: Site) -> impl Iterator<Item = u64> {
        site.frames().chain(
            self.frames()
                .iter()
                .rev()
                .map(|frame| (frame.get() & PC) as u64),
        )
    }
}
