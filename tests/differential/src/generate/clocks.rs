//! A scene that tests happens-before.
//!
//! Threads synchronise at random, and between their steps each writes a marker: a word that nothing
//! else touches. Reading markers then shows exactly how far one thread has seen another. The last
//! marker that it has seen must not race, and the next must.

use super::Generator;
use super::accesses::{ORDERS, SIZES};
use crate::naive::{Access, Kind};
use crate::program::{Block, Hook, Mode, Object, Op, Order, Outcome, Source, Span, Thread};

const MARKER_BYTES: usize = 8;
const MARKERS: usize = 512;

/// What the threads of one scene synchronise with.
struct Stage {
    threads: Vec<Thread>,
    markers: Block,
    markers_used: usize,
    atomics: Vec<Span>,
    objects: Vec<(Block, Object)>,
}

impl Generator {
    pub(super) fn clock_scene(&mut self) {
        let mut stage = self.new_stage();
        for _ in 0..self.rng.usize(1..=4) {
            for _ in 0..self.rng.usize(5..40) {
                let index = self.rng.usize(..stage.threads.len());
                let thread = stage.threads[index];
                self.mark(&mut stage, thread);
                if self.chance(3) {
                    stage.threads[index] = self.replace_thread(thread).unwrap_or(thread);
                } else if stage.objects.is_empty() || !stage.atomics.is_empty() && self.chance(60) {
                    self.atomic_step(&stage, thread);
                } else {
                    self.object_step(&stage, thread);
                }
                self.read_markers(&stage, thread, 12);
            }
            for &thread in &stage.threads {
                self.read_markers(&stage, thread, 25);
            }
        }
        self.clear_stage(&stage);
    }

    fn new_stage(&mut self) -> Stage {
        let count = self.pick(&[2, 3, 3, 4, 6]);
        let threads = self.some_threads(count);
        let host = threads[0];
        let markers = self.new_block(host, MARKERS * MARKER_BYTES, Source::Static);
        let (has_atomics, has_objects) = self.pick(&[(true, false), (false, true), (true, true)]);
        let mut atomics = Vec::new();
        if has_atomics {
            // Neighbours, so that small ones share a word.
            let (size, count) = (self.pick(&SIZES), self.rng.usize(1..=3));
            let block = self.new_block(host, count * size, Source::Static);
            atomics.extend((0..count).map(|index| Span::new(block, index * size, size)));
        }
        let mut objects = Vec::new();
        if has_objects {
            let barrier = Object::Barrier {
                parties: self.rng.usize(1..=threads.len()),
            };
            let (mutex, rwlock) = (Object::Mutex, Object::RwLock);
            let sets: [&[Object]; 6] = [
                &[mutex, mutex],
                &[rwlock],
                &[mutex, Object::Condition],
                &[barrier],
                &[Object::Semaphore],
                &[mutex, Object::Condition, rwlock, barrier, Object::Semaphore],
            ];
            for &object in self.pick(&sets) {
                objects.push((self.new_object(host, object), object));
            }
        }
        let stage = Stage {
            threads,
            markers,
            markers_used: 0,
            atomics,
            objects,
        };
        for &(block, _) in &stage.objects {
            self.announce(&stage, block);
        }
        stage
    }

    /// Whether a use of the object would be ordered after its initialisation.
    fn may_use(&self, thread: Thread, block: Block) -> bool {
        let accesses = self.machine.naive.accesses(block);
        let mut writes = accesses.iter().filter(|it| it.kind == Kind::Write);
        writes.all(|it| self.knows(thread, it))
    }

    /// Orders the initialisation of an object before all the threads.
    fn announce(&mut self, stage: &Stage, block: Block) {
        if let Some(&init) = self.machine.naive.accesses(block).last() {
            for &thread in &stage.threads {
                self.order_after(thread, &init);
            }
        }
    }

    fn mark(&mut self, stage: &mut Stage, thread: Thread) {
        let marker = Span::new(
            stage.markers,
            stage.markers_used * MARKER_BYTES,
            MARKER_BYTES,
        );
        stage.markers_used += usize::from(self.emit(thread, Op::Write(marker, Hook::Sized)));
    }

    /// Reads the last marker of each other thread that `thread` has seen, and with a chance of
    /// `percent` one first marker that it has not.
    fn read_markers(&mut self, stage: &Stage, thread: Thread, percent: u32) {
        let accesses = self.machine.naive.accesses(stage.markers).iter();
        let is_foreign = |it: &&Access| it.kind == Kind::Write && it.thread != thread;
        let mut markers: Vec<_> = accesses.filter(is_foreign).copied().collect();
        markers.sort_by_key(|it| it.thread);
        let mut unseen = Vec::new();
        for markers in markers.chunk_by(|one, other| one.thread == other.thread) {
            let seen = markers.partition_point(|it| self.knows(thread, it));
            if let Some(last) = markers[..seen].last().filter(|_| self.chance(60)) {
                self.emit(thread, Op::Read(last.span, Hook::Sized));
            }
            let next = markers.get(seen).map(|it| it.span);
            unseen.extend(next.filter(|&it| !self.machine.naive.has_had_fault(it)));
        }
        if self.may_have_faults && !unseen.is_empty() && self.chance(percent) {
            let marker = self.pick(&unseen);
            self.emit(thread, Op::Read(marker, Hook::Sized));
        }
    }

    fn atomic_step(&mut self, stage: &Stage, thread: Thread) {
        let span = self.pick(&stage.atomics);
        let order = if self.chance(35) {
            Order::Relaxed
        } else {
            self.pick(&ORDERS)
        };
        match self.rng.u32(..20) {
            0..4 => self.emit(thread, Op::Fence(order)),
            // A plain write ends the release sequences.
            4 => {
                let op = self.plain(span, true);
                self.emit_in_order(thread, op)
            }
            choice => {
                let op = self.atomic(span, choice < 13, order);
                self.emit_in_order(thread, op)
            }
        };
    }

    fn object_step(&mut self, stage: &Stage, thread: Thread) {
        let (block, object) = self.pick(&stage.objects);
        if !stage.objects.iter().all(|it| self.may_use(thread, it.0)) {
            return;
        }
        // An object that is made anew has forgotten its releases.
        if self.chance(4) && self.emit_in_order(thread, Op::Destroy(block)) {
            self.emit(thread, Op::Init(block, object));
            return self.announce(stage, block);
        }
        let mode = match object == Object::RwLock && self.chance(65) {
            true => Mode::Shared,
            false => Mode::Exclusive,
        };
        let mutex = stage.objects[0].0;
        let mut choices = match object {
            Object::Mutex | Object::RwLock => vec![
                Op::Lock(block, mode),
                Op::Unlock(block),
                Op::TryLock(block, mode, Outcome::Succeeds),
                Op::TryLock(block, mode, Outcome::Fails),
            ],
            Object::Condition => vec![
                Op::Wait(block, mutex),
                Op::Wait(block, mutex),
                Op::TimeOut(block, mutex),
                self.pick(&[Op::Signal(block), Op::Broadcast(block)]),
            ],
            Object::Barrier { .. } => vec![Op::Arrive(block)],
            Object::Semaphore => vec![Op::Post(block), Op::Take(block)],
        };
        self.rng.shuffle(&mut choices);
        choices.into_iter().any(|op| self.emit(thread, op));
    }

    /// Lets the threads out of the objects, and then ends those, in a race or not.
    fn clear_stage(&mut self, stage: &Stage) {
        // A thread that is let out of one may then hold another.
        for &(block, object) in stage.objects.iter().cycle().take(3 * stage.objects.len()) {
            for thread in self.machine.runnable() {
                let op = match object {
                    _ if !self.may_use(thread, block) => continue,
                    Object::Condition if self.machine.has_waiter(block) => Op::Signal(block),
                    Object::Barrier { .. } if self.machine.has_waiter(block) => Op::Arrive(block),
                    _ => Op::Unlock(block),
                };
                self.emit(thread, op);
            }
        }
        for &(block, object) in &stage.objects {
            let thread = self.any_thread();
            let end = self.pick(&[Op::Destroy(block), Op::Free(block)]);
            if !self.may_have_faults || self.chance(60) {
                self.emit_in_order(thread, end);
            } else if self.emit(thread, end) && self.emit(thread, Op::Init(block, object)) {
                // A use may race with the initialisation, too.
                let user = self.any_thread();
                let lock = Op::Lock(block, Mode::Exclusive);
                for op in [lock, Op::Unlock(block), Op::Signal(block), Op::Post(block)] {
                    self.emit(user, op);
                }
            }
        }
    }
}
