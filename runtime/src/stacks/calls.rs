//! A thread's live calls.
//!
//! Entering a function stores one word. The history and the depot catch up later, and only if they
//! need to: each marks the frames that it knows, and a new call overwrites the marks.

use super::{DepotCache, Site, StackId};

const LOGGED: usize = 1 << 63;
const INTERNED: usize = 1 << 62;
const PC: usize = !(LOGGED | INTERNED);

#[derive(Default)]
pub(crate) struct CallStack {
    /// Wraps below zero if the program returns from calls made on another thread.
    depth: usize,
    /// The return address of each call, outermost first.
    frames: Box<[usize]>,
    /// The id of the stack up to each frame that is marked `INTERNED`.
    ids: Box<[StackId]>,
    /// Smaller arrays, which a hook that a signal interrupted may still write to.
    outgrown: Vec<Box<[usize]>>,
}

/// One call on a stack, by which to tell later whether it has returned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct CallMark {
    index: usize,
    pc: usize,
}

impl CallMark {
    /// The call's return address.
    pub(crate) fn pc(self) -> usize {
        self.pc
    }
}

impl CallStack {
    /// The calls, innermost first.
    pub(crate) fn marks(&self) -> impl Iterator<Item = CallMark> {
        let frames = self.frames[..self.len()].iter().enumerate().rev();
        frames.map(|(index, frame)| CallMark {
            index,
            pc: frame & PC,
        })
    }

    /// Whether that call, or another from the same place, is running.
    pub(crate) fn is_in(&self, mark: CallMark) -> bool {
        mark.index < self.len() && self.frames[mark.index] & PC == mark.pc
    }

    /// Tells whether there was room.
    #[inline(always)]
    pub(crate) fn try_push(&mut self, pc: usize) -> bool {
        let Some(frame) = self.frames.get_mut(self.depth) else {
            return false;
        };
        self.depth += 1;
        // A signal handler's calls go above this one.
        std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
        *frame = pc;
        true
    }

    #[cold]
    pub(crate) fn grow_and_push(&mut self, pc: usize) {
        self.depth = if self.depth > isize::MAX as usize {
            0
        } else {
            self.depth
        };
        if self.depth >= self.frames.len() {
            let capacity = (2 * self.depth).max(64);
            let mut frames = vec![0; capacity].into_boxed_slice();
            for (new, old) in frames.iter_mut().zip(&self.frames) {
                *new = old & !INTERNED;
            }
            self.ids = vec![StackId::ROOT; capacity].into();
            self.outgrown
                .push(std::mem::replace(&mut self.frames, frames));
        }
        self.try_push(pc);
    }

    /// Counts a call for which there is no room, so that its return is matched.
    pub(crate) fn skip(&mut self) {
        self.depth = self.depth.wrapping_add(1);
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self) {
        self.depth = self.depth.wrapping_sub(1);
    }

    /// How many of the lowest bits of a depth [`jump_to`](Self::jump_to) needs.
    pub(crate) const JUMP_BITS: u32 = 27;

    pub(crate) fn depth(&self) -> usize {
        self.depth
    }

    /// Goes to the nearest depth with these lowest bits.
    pub(crate) fn jump_to(&mut self, depth: u32) {
        const UNUSED: u32 = u32::BITS - CallStack::JUMP_BITS;
        let change = (depth.wrapping_sub(self.depth as u32) << UNUSED).cast_signed() >> UNUSED;
        self.depth = self.depth.wrapping_add_signed(change as isize);
    }

    /// Takes on the `depth` calls of another stack. `frames` are those that the depot kept,
    /// innermost first; the innermost stands in for a recursion that it folded.
    pub(crate) fn replace(&mut self, frames: &[u64], depth: usize) {
        self.depth = 0;
        let padding = frames.first().into_iter().cycle();
        for &pc in frames.iter().rev().chain(padding).take(depth) {
            self.grow_and_push(pc as usize);
        }
    }

    /// How many calls are known.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        if self.depth <= self.frames.len() {
            self.depth
        } else {
            0
        }
    }

    /// How many of the outermost `limit` frames still have `mark`.
    #[inline(always)]
    fn marked(&self, limit: usize, mark: usize) -> usize {
        let frames = &self.frames[..self.len().min(limit)];
        frames
            .iter()
            .rposition(|frame| frame & mark != 0)
            .map_or(0, |index| index + 1)
    }

    /// How many of the `logged` frames that the history knows are still there, if one at most lies
    /// above them and they are not none.
    #[inline(always)]
    pub(crate) fn nearly_as_logged(&self, logged: usize) -> Option<usize> {
        let is_logged = |index: usize| index < logged && self.frames[index] & LOGGED != 0;
        let top = self.depth.wrapping_sub(1);
        if top >= self.frames.len() {
            None
        } else if is_logged(top) {
            Some(self.depth)
        } else {
            is_logged(top.checked_sub(1)?).then_some(top)
        }
    }

    /// Hands the history the innermost frame, unless it is among the outermost `known`.
    #[inline(always)]
    pub(crate) fn log_top(&mut self, known: usize) -> Option<usize> {
        let frame = self.frames.get_mut(known).filter(|_| known < self.depth)?;
        let pc = *frame & PC;
        *frame |= LOGGED;
        Some(pc)
    }

    /// How many of the `logged` frames that the history knows are still there.
    #[inline(always)]
    pub(crate) fn still_logged(&self, logged: usize) -> usize {
        self.marked(logged, LOGGED)
    }

    /// Hands the history every frame above the outermost `known`.
    #[inline(always)]
    pub(crate) fn log_above(&mut self, known: usize, mut log: impl FnMut(usize)) {
        let len = self.len();
        for frame in &mut self.frames[known..len] {
            log(*frame & PC);
            *frame |= LOGGED;
        }
    }

    /// The id of the stack at `site`.
    #[inline(always)]
    pub(crate) fn intern(&mut self, site: Site, cache: &mut DepotCache) -> StackId {
        let known = self.marked(usize::MAX, INTERNED);
        let mut id = known
            .checked_sub(1)
            .map_or(StackId::ROOT, |top| self.ids[top]);
        for index in known..self.len() {
            id = cache.child(id, Site::hook(self.frames[index] & PC));
            self.ids[index] = id;
            self.frames[index] |= INTERNED;
        }
        cache.child(id, site)
    }

    /// The stack at `site`, innermost first.
    pub(crate) fn at(&self, site: Site) -> impl Iterator<Item = u64> {
        let callers = self.frames[..self.len()].iter().rev();
        site.frames()
            .chain(callers.map(|frame| (frame & PC) as u64))
    }
}
