//! Probes: steps that race with one chosen access, and with as little else as can be managed. A
//! detector that has lost that access then misses the race.

use super::Generator;
use super::accesses::ORDERS;
use super::sharing::{Shared, Style};
use crate::machine::data_accesses;
use crate::naive::Access;
use crate::program::{Block, Op, Span, Step, Thread};

impl Generator {
    pub(super) fn probe(&mut self, shared: &mut Shared, style: &Style) {
        if self.may_have_faults {
            let block = shared.copies.pop().unwrap_or(shared.whole.block);
            match self.chance(50) {
                true => self.probe_earlier_access(shared, block),
                false => self.probe_new_access(shared, style, block),
            };
        }
    }

    fn probe_earlier_access(&mut self, shared: &Shared, block: Block) -> Option<()> {
        const CANDIDATES: usize = 8;
        let mut candidates = Vec::new();
        for _ in 0..CANDIDATES {
            let victim = *self.rng.choice(self.machine.naive.accesses(block))?;
            let mut unaware = self.machine.runnable();
            unaware.retain(|&it| !self.knows(it, &victim));
            if let Some(thread) = self.rng.choice(unaware) {
                candidates.extend(
                    self.aim(shared, &victim)
                        .map(|op| (Step { thread, op }, victim)),
                );
            }
        }
        let rivals_left = |(step, victim): &(Step, Access)| {
            let rivals = self.machine.rivals(*step);
            rivals
                .iter()
                .filter(|it| self.knows(it.thread, victim))
                .count()
        };
        let (Step { thread, op }, victim) = candidates.into_iter().min_by_key(rivals_left)?;
        let thread = self.prober(thread);
        self.emit_racing_with(Step { thread, op }, &victim);
        Some(())
    }

    /// Orders all that one thread has done before the prober, and then lets it make one more access.
    fn probe_new_access(&mut self, shared: &Shared, style: &Style, block: Block) -> Option<()> {
        let index = self.rng.usize(..style.cast);
        let (owner, mut others) = (shared.threads[index], self.machine.runnable());
        others.retain(|&it| it != owner);
        let other = self.rng.choice(others)?;
        let thread = self.prober(other);
        if let Some(last) = self.last_access(owner, block) {
            self.order_after(thread, &last);
        }
        let op = self.access_in_style(shared, style, index).in_block(block);
        self.emit_in_order(owner, op).then_some(())?;
        let victim = self.last_access(owner, block)?;

        // What follows may push the access from its place, but must not take its part in the race.
        for _ in 0..self.pick(&[0, 2, 6, 20]) {
            let index = if self.chance(40) {
                index
            } else {
                self.rng.usize(..style.cast)
            };
            let op = self.access_in_style(shared, style, index).in_block(block);
            let is_near = data_accesses(op)
                .iter()
                .any(|it| it.0.overlaps(victim.span));
            if !(is_near && self.knows(shared.threads[index], &victim)) {
                self.emit_if_ordered(shared.threads[index], op);
            }
        }
        let op = self.aim(shared, &victim)?;
        self.emit_racing_with(Step { thread, op }, &victim);
        Some(())
    }

    fn last_access(&self, thread: Thread, block: Block) -> Option<Access> {
        self.machine
            .naive
            .accesses(block)
            .iter()
            .rfind(|it| it.thread == thread)
            .copied()
    }

    /// The thread itself, which may get by on a fast path, or a new child of it. What the child
    /// learns does not reach the next probe.
    fn prober(&mut self, thread: Thread) -> Thread {
        let child = self.chance(40).then(|| self.new_thread(thread));
        child.flatten().unwrap_or(thread)
    }

    /// An access that conflicts with `victim` on a byte that has had no fault.
    fn aim(&mut self, shared: &Shared, victim: &Access) -> Option<Op> {
        let (block, bytes) = (victim.span.block, victim.span.bytes());
        let window = self.pick(&shared.windows);
        let choices = [
            bytes.start,
            bytes.end - 1,
            self.rng.usize(bytes.clone()),
            self.rng
                .usize(window.bytes())
                .clamp(bytes.start, bytes.end - 1),
        ];
        let (byte, size) = (self.pick(&choices), self.pick(&[1, 1, 1, 2, 4, 8, 16]));
        let mut span = Span::new(block, byte / size * size, size);
        let writes = !victim.kind.writes() || self.chance(40);
        let op = if !victim.kind.is_atomic() && self.chance(20) {
            let covering = shared.atomics.iter().find(|it| it.bytes().contains(&byte));
            let order = self.pick(&ORDERS);
            self.atomic(covering.copied().unwrap_or(span), writes, order)
        } else {
            match self.rng.u32(..8) {
                0 => span = self.range_around(shared.whole, byte),
                1 => span.offset = byte.saturating_sub(self.rng.usize(..size)),
                _ => {}
            }
            self.plain(span, writes)
        };
        let is_spoiled = self.machine.naive.has_had_fault(Span::new(block, byte, 1));
        (!is_spoiled).then_some(op.in_block(block))
    }

    /// Takes the step, once all has been ordered before it that can be without ordering `victim`.
    pub(super) fn emit_racing_with(&mut self, step: Step, victim: &Access) {
        for rival in self.machine.rivals(step).iter().rev() {
            if !self.knows(rival.thread, victim) {
                self.order_after(step.thread, rival);
            }
        }
        self.machine.take(step);
    }
}
