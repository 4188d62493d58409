//! Makes a random program from a seed.
//!
//! Steps chosen blindly would race at once, and in so many ways that a detector could lose most of
//! its state and still give the right verdict. So the generator asks the naive detector about each
//! step. It builds up state without a race, and then probes it with accesses that are only just
//! ordered, or that race with as few others as possible.
//!
//! Any step may be refused by the [`Machine`], and nothing here depends on one being taken.

mod accesses;
mod ordering;
mod clocks;
mod sharing;
mod probes;

use fastrand::Rng;

use crate::machine::{Machine, OBJECT_BYTES};
use crate::program::{Block, MAX_THREADS, Object, Op, Source, Step, Thread};

/// The most threads that are alive at once.
const MOST_ALIVE: usize = 40;

/// Objects that every thread may use, as the main thread makes them first.
#[derive(Default)]
struct Tools {
    mutexes: Vec<Block>,
    rwlock: Block,
    condition: Block,
    semaphore: Block,
    /// For two parties.
    barrier: Block,
    /// Holds atomic flags.
    flags: Block,
}

struct Generator {
    rng: Rng,
    machine: Machine,
    tools: Tools,
    next_thread: Thread,
    next_block: Block,
    /// False for a program that is to be clean.
    may_have_faults: bool,
}

pub fn generate(seed: u64) -> Machine {
    let mut generator = Generator {
        rng: Rng::with_seed(seed),
        machine: Machine::new(),
        tools: Tools::default(),
        next_thread: 1,
        next_block: 0,
        may_have_faults: !seed.is_multiple_of(8),
    };
    generator.program();
    generator.machine
}

impl Generator {
    fn program(&mut self) {
        self.tools = Tools {
            mutexes: (0..3).map(|_| self.new_object(0, Object::Mutex)).collect(),
            rwlock: self.new_object(0, Object::RwLock),
            condition: self.new_object(0, Object::Condition),
            semaphore: self.new_object(0, Object::Semaphore),
            barrier: self.new_object(0, Object::Barrier { parties: 2 }),
            flags: self.new_block(0, ordering::FLAG_BYTES, Source::Static),
        };
        let most = self.pick(&[2, 3, 4, 4, 6, 6, 8, 12, 20, MOST_ALIVE]);
        for _ in 1..self.rng.usize(2.max(most / 2)..=most) {
            let parent = self.any_thread();
            self.new_thread(parent);
        }
        for _ in 0..self.rng.usize(1..=3) {
            match self.chance(30) {
                true => self.clock_scene(),
                false => self.sharing_scene(),
            }
        }
    }

    fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn any_thread(&mut self) -> Thread {
        self.pick(&self.machine.runnable())
    }

    /// Up to `count` of the runnable threads, and at least one.
    fn some_threads(&mut self, count: usize) -> Vec<Thread> {
        let mut threads = self.machine.runnable();
        self.rng.shuffle(&mut threads);
        threads.truncate(count);
        threads
    }

    /// Tells whether the step was taken.
    fn emit(&mut self, thread: Thread, op: Op) -> bool {
        self.machine.take(Step { thread, op })
    }

    /// Takes the step unless it would race.
    fn emit_if_ordered(&mut self, thread: Thread, op: Op) -> bool {
        self.machine.rivals(Step { thread, op }).is_empty() && self.emit(thread, op)
    }

    fn block_number(&mut self) -> Block {
        self.next_block += 1;
        self.next_block - 1
    }

    fn new_block(&mut self, thread: Thread, size: usize, source: Source) -> Block {
        let block = self.block_number();
        if !self.emit(thread, Op::Allocate(block, size, source)) {
            self.emit(thread, Op::Allocate(block, size, Source::Malloc));
        }
        block
    }

    fn new_object(&mut self, thread: Thread, object: Object) -> Block {
        let source = self.pick(&[Source::Static, Source::Malloc]);
        let block = self.new_block(thread, OBJECT_BYTES, source);
        self.emit(thread, Op::Init(block, object));
        block
    }

    fn new_thread(&mut self, parent: Thread) -> Option<Thread> {
        let (child, detached) = (self.next_thread, self.chance(25));
        let has_room = child < MAX_THREADS && self.machine.runnable().len() < MOST_ALIVE;
        (has_room && self.emit(parent, Op::Create { child, detached })).then(|| {
            self.next_thread += 1;
            // Instrumented code is always within some call.
            self.emit(child, Op::Call);
            child
        })
    }

    /// Ends `thread` in one of the ways that may or may not free its id, and starts another.
    fn replace_thread(&mut self, thread: Thread) -> Option<Thread> {
        let heir = self.any_thread();
        if thread == 0 || heir == thread {
            return None;
        }
        if self.chance(50) {
            self.communicate(thread, heir);
        }
        let farewell = self.pick(&[
            Op::Join(thread),
            Op::Join(thread),
            Op::Detach(thread),
            Op::Call,
        ]);
        let is_early = self.chance(30);
        if is_early {
            self.emit(heir, farewell);
        }
        self.emit(thread, Op::Exit);
        if !is_early {
            self.emit(heir, farewell);
        }
        let parent = if self.chance(60) {
            heir
        } else {
            self.any_thread()
        };
        self.new_thread(parent)
    }
}
