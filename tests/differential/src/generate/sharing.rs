//! A scene that tests what is remembered of accesses.
//!
//! Threads share one block in a few phases, each with a style of its own: many readers, a contended
//! atomic, bytes that each belong to one thread, long ranges. The phases are long enough for a
//! detector to change how it keeps a word, and each is followed by probes.

use super::Generator;
use super::accesses::{ORDERS, SIZES};
use crate::program::{Block, Op, Order, PAGE_BYTES, Source, Span, Step, Thread};

/// More than a thread's freed blocks rest for, by the manual.
const CHURN_BYTES: usize = 300 << 10;

/// A detector may start to treat atomics specially only after this many of a thread's operations.
const MANY_ATOMICS: usize = 300;

/// The memory of one scene, and who uses it.
pub(super) struct Shared {
    pub threads: Vec<Thread>,
    pub whole: Span,
    /// The parts that most accesses go to.
    pub windows: Vec<Span>,
    pub atomics: Vec<Span>,
    /// Further blocks that get the same accesses. A race spoils its word for any other, so each
    /// probe uses up one of them.
    pub copies: Vec<Block>,
}

/// How the steps of one phase are chosen. Each `u32` is a chance in percent.
pub(super) struct Style {
    /// How many of the scene's threads take part, and how many of those ever write.
    pub cast: usize,
    writers: usize,
    steps: usize,
    sizes: Vec<usize>,
    orders: Vec<Order>,
    writes: u32,
    atomic: u32,
    /// An atomic access has any size and place.
    irregular: u32,
    range: u32,
    misaligned: u32,
    /// The thread keeps to bytes of its own.
    partitioned: u32,
    /// The same thread takes the next step.
    stays: u32,
    releases: u32,
    /// An access that would race is ordered, and not left out.
    orders_rivals: u32,
    /// A thread ends, and a new one takes its place.
    turnover: u32,
}

impl Generator {
    pub(super) fn sharing_scene(&mut self) {
        let mut shared = self.new_shared();
        for _ in 0..self.pick(&[1, 1, 2, 3]) {
            let phases = self.rng.usize(1..=3);
            self.make_copies(&mut shared);
            for phase in 1..=phases {
                let style = self.style(&shared);
                self.phase(&mut shared, &style);
                let probes = match phase == phases {
                    true => shared.copies.len() + self.rng.usize(..=2),
                    false => self.rng.usize(..=shared.copies.len()),
                };
                for _ in 0..probes {
                    self.probe(&mut shared, &style);
                }
            }
            self.recycle(&mut shared);
        }
    }

    fn new_shared(&mut self) -> Shared {
        use Source::{Calloc, Malloc, Mmap, Stack, Static};
        let count = self.pick(&[2, 2, 3, 4, 5, 8, usize::MAX, usize::MAX]);
        let threads = self.some_threads(count);
        let size = match self.rng.u32(..40) {
            0..16 => self.rng.usize(16..100),
            16..26 => self.rng.usize(100..1500),
            26..36 => self.rng.usize(PAGE_BYTES..4 * PAGE_BYTES),
            36..39 => self.rng.usize(32_000..80_000),
            _ => self.rng.usize(1 << 20..5 << 18),
        };
        let source = self.pick(&[Static, Static, Malloc, Malloc, Malloc, Calloc, Mmap, Stack]);
        let block = self.new_block(threads[0], size, source);
        let windows: Vec<_> = (0..self.rng.usize(1..=3))
            .map(|_| self.window(block, size))
            .collect();
        // Neighbours, so that small ones share a word.
        let atomic_size = self.pick(&[1, 2, 4, 4, 8, 8, 16]);
        let first = windows[0].offset / atomic_size * atomic_size;
        let atomic = |index| Span::new(block, first + index * atomic_size, atomic_size);
        let atomics = (0..self.pick(&[1, 1, 2, 3])).map(atomic).collect();
        let whole = Span::new(block, 0, size);
        Shared {
            threads,
            whole,
            windows,
            atomics,
            copies: Vec::new(),
        }
    }

    fn make_copies(&mut self, shared: &mut Shared) {
        if self.may_have_faults && shared.whole.size <= 4 * PAGE_BYTES {
            let source = self.pick(&[Source::Static, Source::Malloc]);
            for _ in 0..self.pick(&[0, 2, 4]) {
                let copy = self.new_block(shared.threads[0], shared.whole.size, source);
                shared.copies.push(copy);
            }
        }
    }

    /// A few words, often on both sides of a boundary.
    fn window(&mut self, block: Block, block_size: usize) -> Span {
        let size = self.pick(&[8, 8, 16, 16, 24, 32, 64]).min(block_size);
        let unit = self.pick(&[8, 64, 512, PAGE_BYTES]);
        let boundary = self.rng.usize(..=block_size) / unit * unit;
        let offset = boundary
            .saturating_sub(size / 16 * 8)
            .min(block_size - size);
        Span::new(block, offset, size)
    }

    fn style(&mut self, shared: &Shared) -> Style {
        let threads = shared.threads.len();
        let sizes = (0..self.pick(&[1, 2, 3, 8]))
            .map(|_| self.pick(&SIZES))
            .collect();
        let orders = match self.chance(50) {
            true => vec![Order::Relaxed],
            false => (0..self.rng.usize(1..=4))
                .map(|_| self.pick(&ORDERS))
                .collect(),
        };
        let mixed = Style {
            cast: threads,
            writers: self.pick(&[1, 2, threads, threads]),
            steps: self.rng.usize(4..60),
            sizes,
            orders,
            writes: self.pick(&[10, 30, 50, 90]),
            atomic: self.pick(&[0, 0, 20, 60]),
            irregular: self.pick(&[0, 0, 50]),
            range: self.pick(&[0, 0, 10, 30]),
            misaligned: self.pick(&[0, 0, 20, 80]),
            partitioned: 0,
            stays: self.pick(&[0, 50, 80, 95]),
            releases: self.pick(&[0, 10, 30, 70]),
            orders_rivals: self.pick(&[10, 50, 100]),
            turnover: self.pick(&[0, 0, 0, 3, 15]),
        };
        let cast = threads.min(self.pick(&[2, 3, 4, 8]));
        match self.rng.u32(..12) {
            // Many readers.
            0..2 => Style {
                steps: threads * self.rng.usize(1..8),
                writes: self.pick(&[0, 0, 3]),
                stays: self.pick(&[0, 50]),
                orders_rivals: 100,
                ..mixed
            },
            // A contended atomic, which is sometimes accessed plainly.
            2..4 => Style {
                cast,
                steps: cast
                    * self.pick(if cast == 2 {
                        &[40, 80, MANY_ATOMICS]
                    } else {
                        &[25, 40]
                    }),
                atomic: self.pick(&[100, 100, 99]),
                irregular: self.pick(&[0, 0, 3]),
                stays: self.pick(&[0, 0, 30]),
                releases: self.pick(&[0, 5, 30]),
                orders_rivals: 100,
                turnover: self.pick(&[0, 0, 0, 1]),
                ..mixed
            },
            // Neighbouring bytes with different pasts.
            4..6 => Style {
                sizes: vec![self.pick(&[1, 1, 2])],
                writers: threads,
                partitioned: self.pick(&[0, 80, 100]),
                stays: self.pick(&[0, 0, 95]),
                ..mixed
            },
            6..8 => Style {
                steps: self.rng.usize(3..25),
                range: 70,
                ..mixed
            },
            _ => mixed,
        }
    }

    fn phase(&mut self, shared: &mut Shared, style: &Style) {
        if style.atomic >= 99 && style.steps < style.cast * MANY_ATOMICS {
            for index in 0..style.cast.min(4) {
                self.use_many_atomics(shared.threads[index]);
            }
        }
        let mut index = 0;
        for _ in 0..style.steps {
            if !self.chance(style.stays) {
                index = (index + self.rng.usize(1..style.cast.max(2))) % style.cast;
            }
            let thread = shared.threads[index];
            let op = self.access_in_style(shared, style, index);
            let orders_rivals = self.chance(style.orders_rivals);
            for &block in shared.copies.iter().chain([&shared.whole.block]) {
                match orders_rivals {
                    true => self.emit_in_order(thread, op.in_block(block)),
                    false => self.emit_if_ordered(thread, op.in_block(block)),
                };
            }
            if self.chance(style.turnover) {
                shared.threads[index] = self.replace_thread(thread).unwrap_or(thread);
            } else if self.chance(style.releases) {
                self.release_something(thread);
            } else if self.chance(6) {
                let op = self.pick(&[Op::Call, Op::Return]);
                self.emit(thread, op);
            }
        }
    }

    /// Gives a thread a long record of atomic operations, without the cost of handing over.
    fn use_many_atomics(&mut self, thread: Thread) {
        let block = self.new_block(thread, MANY_ATOMICS * 8, Source::Static);
        for index in 0..MANY_ATOMICS {
            self.emit(
                thread,
                Op::Store(Span::new(block, index * 8, 8), Order::Relaxed),
            );
        }
    }

    /// An access by the scene's thread number `index`.
    pub(super) fn access_in_style(&mut self, shared: &Shared, style: &Style, index: usize) -> Op {
        let writes = index < style.writers && self.chance(style.writes);
        let is_atomic = self.chance(style.atomic);
        let (window, size) = (self.pick(&shared.windows), self.pick(&style.sizes));
        let mut offset = window.offset + self.rng.usize(..window.size);
        if self.chance(style.partitioned) {
            offset = window.offset + index * size % window.size;
        }
        if is_atomic || !self.chance(style.misaligned) {
            offset = offset / size * size;
        }
        let mut span = Span::new(window.block, offset, size);
        if is_atomic {
            if !self.chance(style.irregular.max(style.partitioned)) {
                span = self.pick(&shared.atomics);
            }
            let order = self.pick(&style.orders);
            return self.atomic(span, writes, order);
        }
        if self.chance(style.range) {
            span = self.range_around(shared.whole, offset);
            if self.chance(20) {
                let offset = self.rng.usize(..=shared.whole.size - span.size);
                let other = Span { offset, ..span };
                return self.pick(&[Op::Memcpy(span, other), Op::Memcpy(other, span)]);
            }
        }
        self.plain(span, writes)
    }

    /// A range of any length within `whole` that includes `byte`.
    pub(super) fn range_around(&mut self, whole: Span, byte: usize) -> Span {
        let [before, after] = [(); 2].map(|()| {
            let reach = self.pick(&[1, 16, 64, 200, 1500, 3 * PAGE_BYTES, 4 * whole.size]);
            self.rng.usize(..reach)
        });
        let unit = self.pick(&[1, 8]);
        let byte = byte.min(whole.size - 1);
        let start = byte.saturating_sub(before) / unit * unit;
        let end = (byte + 1 + after).next_multiple_of(unit).min(whole.size);
        Span::new(whole.block, start, end - start)
    }

    /// Frees the block if it can be, and goes on in a new one that may well have the same address.
    fn recycle(&mut self, shared: &mut Shared) {
        let (old, thread) = (shared.whole, self.pick(&shared.threads));
        let Some(source) = self.machine.source(old.block) else {
            return;
        };
        let (mut heir, mut new) = (Some(thread), self.block_number());
        let moves = source == Source::Malloc && self.chance(20);
        let op = if moves {
            Op::Realloc(old.block, new, old.size)
        } else {
            Op::Free(old.block)
        };
        let rivals = self.machine.rivals(Step { thread, op });
        match self.rng.choice(rivals) {
            _ if source == Source::Static => return,
            // A new thread gets the stack of one that has ended.
            _ if source == Source::Stack => heir = self.replace_thread(shared.threads[0]),
            Some(victim) if self.may_have_faults && self.chance(40) => {
                self.emit_racing_with(Step { thread, op }, &victim);
            }
            _ => _ = self.emit_in_order(thread, op),
        }
        if self.may_have_faults && self.machine.source(old.block).is_none() && self.chance(25) {
            self.misuse_freed(shared);
        }
        let Some(heir) = heir else { return };
        if source == Source::Stack {
            shared.threads[0] = heir;
        } else if source != Source::Mmap && !moves && self.chance(70) {
            self.churn(heir, old.size);
        }
        if self.machine.whole(new).is_none() {
            new = self.new_block(heir, old.size, source);
        }
        let spans = shared.windows.iter_mut().chain(&mut shared.atomics);
        spans
            .chain([&mut shared.whole])
            .for_each(|it| it.block = new);
    }

    fn misuse_freed(&mut self, shared: &Shared) {
        let (thread, style) = (self.pick(&shared.threads), self.style(shared));
        let op = match self.chance(15) {
            true => Op::Free(shared.whole.block),
            false => self.access_in_style(shared, &Style { atomic: 0, ..style }, 0),
        };
        self.emit(thread, op);
    }

    /// Frees enough for a block of `size` to have rested.
    fn churn(&mut self, thread: Thread, size: usize) {
        const LARGEST_SMALL: usize = 32 << 10;
        let each = if size > LARGEST_SMALL {
            2 * LARGEST_SMALL
        } else {
            LARGEST_SMALL
        };
        for _ in 0..CHURN_BYTES.div_ceil(each) {
            let block = self.new_block(thread, each, Source::Malloc);
            self.emit(thread, Op::Free(block));
        }
    }
}
