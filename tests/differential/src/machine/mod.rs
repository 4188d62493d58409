//! Runs steps on paper: says which can come next, and shows them to the naive detector.
//!
//! A step is refused if it would hang, crash or misuse a lock, if its verdict is not defined, or if
//! the kernel and not the program would decide what happens next.

mod memory;
mod objects;

use crate::naive::{Access, Faults, Kind, Naive};
use crate::program::{
    Block, Line, MAX_BLOCKS, MAX_STEPS, MAX_THREADS, Op, Outcome, Program, Span, Step, Thread,
};
use memory::BlockState;
pub use objects::OBJECT_BYTES;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Status {
    #[default]
    Unborn,
    Runnable,
    Blocked,
    Ended,
}

#[derive(Clone, Copy, Default)]
struct ThreadState {
    status: Status,
    /// Nobody has joined or detached it, or waits to join it.
    is_joinable: bool,
    joiner: Option<Thread>,
    has_stack_block: bool,
    locks_held: usize,
    calls: usize,
}

pub struct Machine {
    pub naive: Naive,
    lines: Vec<Line>,
    threads: Vec<ThreadState>,
    blocks: Vec<Option<BlockState>>,
    static_bytes: usize,
    /// An upper bound on the heap that has been freed so far.
    freed_bytes: usize,
    /// What becomes the [`Line`] of the step that is being taken.
    blocks_now: bool,
    wakes_now: usize,
}

/// `None` refuses a step. A step changes nothing until it has passed all its requirements.
fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

/// The accesses of an operation on data.
pub fn data_accesses(op: Op) -> Vec<(Span, Kind)> {
    match op {
        Op::Read(span, _) => vec![(span, Kind::Read)],
        Op::Write(span, _) | Op::Memset(span) => vec![(span, Kind::Write)],
        Op::Memcpy(to, from) => vec![(from, Kind::Read), (to, Kind::Write)],
        Op::Memcmp(left, right) => vec![(left, Kind::Read), (right, Kind::Read)],
        Op::Load(span, _) | Op::Cas(span, .., Outcome::Fails) => vec![(span, Kind::AtomicRead)],
        Op::Store(span, _) | Op::Rmw(span, ..) | Op::Cas(span, ..) => {
            vec![(span, Kind::AtomicWrite)]
        }
        _ => Vec::new(),
    }
}

impl Machine {
    pub fn new() -> Self {
        let mut threads = vec![ThreadState::default(); MAX_THREADS];
        threads[0].status = Status::Runnable;
        Self {
            naive: Naive::new(),
            lines: Vec::new(),
            threads,
            blocks: vec![None; MAX_BLOCKS],
            static_bytes: 0,
            freed_bytes: 0,
            blocks_now: false,
            wakes_now: 0,
        }
    }

    /// Takes those of `steps` that can be taken.
    pub fn run(steps: impl IntoIterator<Item = Step>) -> Self {
        let mut machine = Self::new();
        for step in steps {
            machine.take(step);
        }
        machine
    }

    pub fn finish(self) -> (Program, Faults) {
        let (last, lines) = (self.runnable()[0], self.lines);
        (Program { lines, last }, self.naive.faults)
    }

    pub fn is_runnable(&self, thread: Thread) -> bool {
        self.threads[thread].status == Status::Runnable
    }

    /// Never empty.
    pub fn runnable(&self) -> Vec<Thread> {
        (0..MAX_THREADS)
            .filter(|&it| self.is_runnable(it))
            .collect()
    }

    /// The accesses that `step` would race with, if it is on data or releases a block.
    pub fn rivals(&self, Step { thread, op }: Step) -> Vec<Access> {
        let clock = match op {
            Op::Load(span, order)
            | Op::Rmw(span, _, order)
            | Op::Cas(span, _, order, _, Outcome::Succeeds)
            | Op::Cas(span, _, _, order, Outcome::Fails) => {
                self.naive.clock_after_load(thread, span, order)
            }
            _ => self.naive.clock(thread).clone(),
        };
        let accesses = match op {
            Op::Free(block) | Op::Realloc(block, ..) | Op::Destroy(block) | Op::Init(block, _) => {
                Vec::from_iter(self.whole(block).map(|span| (span, Kind::Write)))
            }
            _ => data_accesses(op),
        };
        let racing = |(span, kind)| self.naive.racing(&clock, span, kind).copied();
        accesses.into_iter().flat_map(racing).collect()
    }

    /// Tells whether the step could be taken.
    pub fn take(&mut self, step: Step) -> bool {
        (self.blocks_now, self.wakes_now) = (false, 0);
        let is_taken = self.lines.len() + 1 < MAX_STEPS
            && self.is_runnable(step.thread)
            && self.perform(step).is_some();
        if is_taken {
            let (blocks, wakes) = (self.blocks_now, self.wakes_now);
            self.lines.push(Line {
                step,
                blocks,
                wakes,
            });
        }
        is_taken
    }

    fn perform(&mut self, Step { thread, op }: Step) -> Option<()> {
        match op {
            Op::Read(..) | Op::Write(..) | Op::Memset(_) | Op::Memcpy(..) | Op::Memcmp(..) => {
                self.plain_access(thread, op)?
            }
            Op::Load(span, _) | Op::Store(span, _) | Op::Rmw(span, ..) | Op::Cas(span, ..) => {
                self.atomic_access(thread, span, op)?
            }
            Op::Fence(order) => self.naive.fence(thread, order),
            Op::Allocate(block, size, source) => self.allocate(thread, block, size, source)?,
            Op::Realloc(old, new, size) => self.reallocate(thread, old, new, size)?,
            Op::Free(block) => self.free(thread, block)?,
            Op::Init(block, object) => self.init(thread, block, object)?,
            Op::Destroy(block) => self.destroy(thread, block)?,
            Op::Lock(lock, mode) => self.lock(thread, lock, mode)?,
            Op::TryLock(lock, mode, outcome) => self.try_lock(thread, lock, mode, outcome)?,
            Op::Unlock(lock) => self.unlock(thread, lock)?,
            Op::Wait(condition, mutex) => self.wait(thread, condition, mutex)?,
            Op::TimeOut(condition, mutex) => self.time_out(thread, condition, mutex)?,
            Op::Signal(condition) | Op::Broadcast(condition) => self.signal(thread, condition)?,
            Op::Arrive(barrier) => self.arrive(thread, barrier)?,
            Op::Post(semaphore) => self.post(thread, semaphore)?,
            Op::Take(semaphore) => self.take_post(thread, semaphore)?,
            Op::Create { child, detached } => self.create(thread, child, detached)?,
            Op::Exit => self.exit(thread)?,
            Op::Join(other) => self.join(thread, other)?,
            Op::Detach(other) => {
                require(std::mem::take(&mut self.threads[other].is_joinable))?;
            }
            Op::Call => self.threads[thread].calls += 1,
            Op::Return => self.threads[thread].calls = self.threads[thread].calls.checked_sub(1)?,
        }
        Some(())
    }

    /// The index of the step that is being taken.
    fn now(&self) -> usize {
        self.lines.len()
    }

    /// Whether `thread` can stop running once it has only `locks` left. As a stopped thread holds no
    /// lock, and one thread always runs, there is never a deadlock.
    fn may_stop(&self, thread: Thread, locks: usize) -> bool {
        self.threads[thread].locks_held == locks && self.runnable().len() > 1
    }

    fn block(&mut self, thread: Thread) {
        self.threads[thread].status = Status::Blocked;
        self.blocks_now = true;
    }

    fn wake(&mut self, thread: Thread) {
        self.threads[thread].status = Status::Runnable;
        self.wakes_now += 1;
    }

    fn create(&mut self, parent: Thread, child: Thread, detached: bool) -> Option<()> {
        require(self.threads.get(child)?.status == Status::Unborn)?;
        self.threads[child].is_joinable = !detached;
        self.naive.create(parent, child);
        self.wake(child);
        Some(())
    }

    fn exit(&mut self, thread: Thread) -> Option<()> {
        require(thread != 0 && self.may_stop(thread, 0))?;
        self.threads[thread].status = Status::Ended;
        if let Some(joiner) = self.threads[thread].joiner {
            self.naive.join(joiner, thread);
            self.wake(joiner);
        }
        Some(())
    }

    fn join(&mut self, thread: Thread, other: Thread) -> Option<()> {
        require(other != thread && self.threads[other].is_joinable)?;
        if self.threads[other].status == Status::Ended {
            self.naive.join(thread, other);
        } else {
            require(self.is_runnable(other) && self.may_stop(thread, 0))?;
            self.threads[other].joiner = Some(thread);
            self.block(thread);
        }
        self.threads[other].is_joinable = false;
        Some(())
    }

    /// All the bytes of a block that has been allocated.
    pub fn whole(&self, block: Block) -> Option<Span> {
        let state = self.blocks.get(block)?.as_ref()?;
        Some(Span::new(block, 0, state.size))
    }
}
