//! The steps of a program, and the text that `tests/programs/differential.c` reads.

use std::fmt::{self, Display, Formatter};
use std::ops::Range;

/// The interpreter's limits.
pub const MAX_STEPS: usize = 16_000;
pub const MAX_THREADS: usize = 256;
pub const MAX_BLOCKS: usize = 1024;
pub const STATIC_BYTES: usize = 8 << 20;
pub const STACK_BYTES: usize = 1024;

pub const PAGE_BYTES: usize = 4096;

/// A thread's number, which no other thread of the program has. The main thread is 0.
pub type Thread = usize;

/// The number of one allocation. It holds data, or else one lock, condition or the like.
pub type Block = usize;

/// Declares an enum whose variants are each one word of the program's text.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($variant:ident $word:literal),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant),* }

        impl Display for $name {
            fn fmt(&self, out: &mut Formatter) -> fmt::Result {
                out.write_str(match self { $(Self::$variant => $word),* })
            }
        }
    };
}

words!(Order {
    Relaxed "relaxed", Consume "consume", Acquire "acquire", Release "release", AcqRel "acq_rel",
    SeqCst "seq_cst",
});
words!(
    /// The family of hooks that a plain access calls. `ReadWrite` is for writes only.
    Hook {
        Sized "sized", Unaligned "unaligned", Volatile "volatile", ReadWrite "read_write",
        Range "range",
    }
);
words!(Modify {
    Exchange "exchange", Add "fetch_add", Sub "fetch_sub", And "fetch_and", Or "fetch_or",
    Xor "fetch_xor", Nand "fetch_nand",
});
words!(CasHook { Strong "strong", Weak "weak", Value "val" });
words!(Outcome { Succeeds "succeeds", Fails "fails" });
words!(Source { Static "static", Stack "stack", Malloc "malloc", Calloc "calloc", Mmap "mmap" });
words!(Mode { Exclusive "exclusive", Shared "shared" });

impl Order {
    /// Compilers treat consume as acquire.
    pub fn acquires(self) -> bool {
        !matches!(self, Self::Relaxed | Self::Release)
    }

    pub fn releases(self) -> bool {
        matches!(self, Self::Release | Self::AcqRel | Self::SeqCst)
    }
}

/// What a block is initialised as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Object {
    Mutex,
    RwLock,
    Condition,
    Barrier { parties: usize },
    Semaphore,
}

/// Some bytes of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub block: Block,
    pub offset: usize,
    pub size: usize,
}

impl Span {
    pub fn new(block: Block, offset: usize, size: usize) -> Self {
        Self {
            block,
            offset,
            size,
        }
    }

    pub fn bytes(self) -> Range<usize> {
        self.offset..self.offset + self.size
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.block == other.block
            && self.offset < other.bytes().end
            && other.offset < self.bytes().end
    }

    pub fn covers(self, other: Self) -> bool {
        self.block == other.block
            && self.offset <= other.offset
            && other.bytes().end <= self.bytes().end
    }
}

/// One call of a hook or an interceptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read(Span, Hook),
    Write(Span, Hook),
    Memset(Span),
    /// The target, and then the source.
    Memcpy(Span, Span),
    Memcmp(Span, Span),

    Load(Span, Order),
    Store(Span, Order),
    Rmw(Span, Modify, Order),
    /// With the orders of success and of failure.
    Cas(Span, CasHook, Order, Order, Outcome),
    Fence(Order),

    /// With the size.
    Allocate(Block, usize, Source),
    /// The old block, the new one and its size.
    Realloc(Block, Block, usize),
    Free(Block),

    Init(Block, Object),
    Destroy(Block),
    Lock(Block, Mode),
    TryLock(Block, Mode, Outcome),
    Unlock(Block),
    /// The condition, and then the mutex.
    Wait(Block, Block),
    /// A wait whose deadline has passed.
    TimeOut(Block, Block),
    Signal(Block),
    Broadcast(Block),
    Arrive(Block),
    Post(Block),
    Take(Block),

    Create {
        child: Thread,
        detached: bool,
    },
    Exit,
    Join(Thread),
    Detach(Thread),

    /// Entering and leaving a function.
    Call,
    Return,
}

impl Op {
    /// The same access to the same bytes of `block`.
    pub fn in_block(mut self, block: Block) -> Self {
        match &mut self {
            Self::Memcpy(one, other) | Self::Memcmp(one, other) => {
                (one.block, other.block) = (block, block)
            }
            Self::Read(span, _)
            | Self::Write(span, _)
            | Self::Memset(span)
            | Self::Load(span, _)
            | Self::Store(span, _)
            | Self::Rmw(span, ..)
            | Self::Cas(span, ..) => span.block = block,
            _ => {}
        }
        self
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub thread: Thread,
    pub op: Op,
}

/// A step, with what the interpreter must know to keep the interleaving fixed.
#[derive(Clone, Copy, Debug)]
pub struct Line {
    pub step: Step,
    /// The call returns only during a later step.
    pub blocks: bool,
    /// How many threads it starts or lets out of a blocked call.
    pub wakes: usize,
}

/// Steps that can run in this order.
#[derive(Clone, Debug)]
pub struct Program {
    pub lines: Vec<Line>,
    /// The thread that ends the process.
    pub last: Thread,
}

impl Display for Span {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "b{}+{} {}", self.block, self.offset, self.size)
    }
}

impl Display for Object {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self {
            Self::Mutex => write!(out, "mutex"),
            Self::RwLock => write!(out, "rwlock"),
            Self::Condition => write!(out, "condition"),
            Self::Barrier { parties } => write!(out, "barrier {parties}"),
            Self::Semaphore => write!(out, "semaphore"),
        }
    }
}

impl Display for Op {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match *self {
            Self::Read(at, hook) => write!(out, "read {at} {hook}"),
            Self::Write(at, hook) => write!(out, "write {at} {hook}"),
            Self::Memset(at) => write!(out, "memset {at}"),
            Self::Memcpy(to, from) => write!(out, "memcpy {to} {from}"),
            Self::Memcmp(left, right) => write!(out, "memcmp {left} {right}"),
            Self::Load(at, order) => write!(out, "load {at} {order}"),
            Self::Store(at, order) => write!(out, "store {at} {order}"),
            Self::Rmw(at, modify, order) => write!(out, "rmw {at} {modify} {order}"),
            Self::Cas(at, hook, success, failure, outcome) => {
                write!(out, "cas {at} {hook} {success} {failure} {outcome}")
            }
            Self::Fence(order) => write!(out, "fence {order}"),
            Self::Allocate(block, size, source) => write!(out, "allocate b{block} {size} {source}"),
            Self::Realloc(old, new, size) => write!(out, "realloc b{old} b{new} {size}"),
            Self::Free(block) => write!(out, "free b{block}"),
            Self::Init(block, object) => write!(out, "init b{block} {object}"),
            Self::Destroy(block) => write!(out, "destroy b{block}"),
            Self::Lock(lock, mode) => write!(out, "lock b{lock} {mode}"),
            Self::TryLock(lock, mode, outcome) => write!(out, "try_lock b{lock} {mode} {outcome}"),
            Self::Unlock(lock) => write!(out, "unlock b{lock}"),
            Self::Wait(condition, mutex) => write!(out, "wait b{condition} b{mutex}"),
            Self::TimeOut(condition, mutex) => write!(out, "time_out b{condition} b{mutex}"),
            Self::Signal(condition) => write!(out, "signal b{condition}"),
            Self::Broadcast(condition) => write!(out, "broadcast b{condition}"),
            Self::Arrive(barrier) => write!(out, "arrive b{barrier}"),
            Self::Post(semaphore) => write!(out, "post b{semaphore}"),
            Self::Take(semaphore) => write!(out, "take b{semaphore}"),
            Self::Create { child, detached } => {
                let state = if detached { "detached" } else { "joinable" };
                write!(out, "create T{child} {state}")
            }
            Self::Exit => write!(out, "exit"),
            Self::Join(thread) => write!(out, "join T{thread}"),
            Self::Detach(thread) => write!(out, "detach T{thread}"),
            Self::Call => write!(out, "call"),
            Self::Return => write!(out, "return"),
        }
    }
}

impl Display for Program {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        for line in &self.lines {
            write!(out, "T{} {}", line.step.thread, line.step.op)?;
            if line.blocks {
                write!(out, " blocks")?;
            }
            if line.wakes != 0 {
                write!(out, " wakes {}", line.wakes)?;
            }
            writeln!(out)?;
        }
        writeln!(out, "T{} end", self.last)
    }
}
