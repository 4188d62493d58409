//! What a thread does, in every format.

use std::ops::{BitOr, Range};

use racewarden_engine::causes::Operation;
use racewarden_engine::{LockMode, Order};

/// The longest read or write.
pub const MOST_ACCESS_BYTES: u64 = 1 << 32;

/// A lock that annotations describe is known by its address plus the start of this, since another
/// object may lie at the address itself. A write does not end it.
pub const ANNOTATED: Range<u64> = 9 << 60..(9 << 60) + (1 << 56);

/// One step of one thread. Fields that its [`Op`] has no use for are 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// What it does.
    pub op: Op,
    /// How.
    pub flags: Flags,
    /// Its memory order.
    pub order: Order,
    /// Who does it, or [`Event::NOBODY`].
    pub thread: u32,
    /// Where in the program, or 0 if that is not known.
    pub at: u32,
    /// How many bytes past its size belong to a block that is allocated.
    pub slack: u32,
    /// An address or a thread, as [`Op::operand`] says.
    pub target: u64,
    /// A number of bytes, a channel's capacity, a barrier's parties or a descriptor.
    pub size: u64,
}

impl Event {
    /// In place of a thread, for what happens to memory with no thread to answer for it.
    pub const NOBODY: u32 = u32::MAX;

    /// An event of nobody's, from nowhere.
    #[inline]
    pub const fn new(op: Op, target: u64, size: u64) -> Self {
        Self {
            op,
            flags: Flags::NONE,
            order: Order::Relaxed,
            thread: Self::NOBODY,
            at: 0,
            slack: 0,
            target,
            size,
        }
    }

    /// The event with `flag` too, if it `applies`.
    #[inline]
    pub fn with(mut self, flag: Flags, applies: bool) -> Self {
        if applies {
            self.flags = self.flags | flag;
        }
        self
    }

    /// The mode in which it takes, wants or gives up its lock.
    #[inline]
    pub fn mode(&self) -> LockMode {
        match matches!(self.op, Op::ReadLock | Op::ReadUnlock) || self.flags.has(Flags::SHARED) {
            true => LockMode::Shared,
            false => LockMode::Exclusive,
        }
    }

    /// This atomic `read` or `write`, as the access of `operation`. That orders nothing, which is left to
    /// the `acquire` and the `release` beside it.
    #[doc(hidden)]
    pub fn with_operation(self, operation: Operation) -> Self {
        let order = match (operation.acquires(), operation.releases()) {
            (false, false) => Order::Relaxed,
            (true, false) => Order::Acquire,
            (false, true) => Order::Release,
            (true, true) => Order::AcqRel,
        };
        Self { order, ..self }
            .with(
                Flags::UNORDERED,
                order == Order::Relaxed && operation != Operation::NONE,
            )
            .with(Flags::REPLACES, operation.writes() && !operation.reads())
    }

    /// The atomic operation that it is, or that it is the access of.
    #[doc(hidden)]
    #[inline]
    pub fn operation(&self) -> Operation {
        let is_described = || self.order != Order::Relaxed || self.flags.has(Flags::UNORDERED);
        match self.op {
            Op::Read | Op::Write if !is_described() => Operation::NONE,
            Op::Load | Op::Read => Operation::load(self.order.load()),
            Op::Write if self.flags.has(Flags::REPLACES) => Operation::store(self.order.store()),
            Op::Store => Operation::store(self.order.store()),
            Op::Rmw | Op::Write => Operation::modify(self.order.load(), self.order.store()),
            Op::Fence => Operation::fence(self.order.load(), self.order.store()),
            _ => Operation::NONE,
        }
    }
}

/// The variations of an [`Op`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flags(pub(crate) u8);

impl Flags {
    /// None of them.
    pub const NONE: Self = Self(0);
    /// A read or write is the access of an atomic operation.
    pub const ATOMIC: Self = Self(1);
    /// A lock is tried, wanted or kept for reading.
    pub const SHARED: Self = Self(1 << 1);
    /// An acquire or release passes a lock, so it orders nothing for the lockset analysis.
    pub const PASSES_LOCK: Self = Self(1 << 2);
    /// A release is a store, which ends the earlier release sequences.
    pub const REPLACES: Self = Self(1 << 3);
    /// A lock or an arrival at a barrier orders nothing. Its thread ignores synchronisation, or the
    /// lock is made of atomics that are events too.
    pub const UNORDERED: Self = Self(1 << 4);
    /// A lock makes readers wait for waiting writers.
    pub const WRITERS_FIRST: Self = Self(1 << 5);
    /// Allocating, freeing or unmapping does not count as a write.
    pub const UNCHECKED: Self = Self(1 << 6);

    /// Each flag, with its name in JSON Lines.
    pub const NAMED: [(Self, &str); 7] = [
        (Self::ATOMIC, "atomic"),
        (Self::SHARED, "shared"),
        (Self::PASSES_LOCK, "passes_lock"),
        (Self::REPLACES, "replaces"),
        (Self::UNORDERED, "unordered"),
        (Self::WRITERS_FIRST, "writers_first"),
        (Self::UNCHECKED, "unchecked"),
    ];

    /// Whether `flag` is among them.
    #[inline]
    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }
}

impl BitOr for Flags {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// What an event's target is. Variables, locks and channels are separate name spaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    /// It has none.
    Nothing,
    /// A variable, or some bytes.
    Bytes,
    /// A variable, or an address.
    Variable,
    /// A lock, or its address.
    Lock,
    /// A channel, or its address.
    Channel,
    /// A thread.
    Thread,
}

macro_rules! ops {
    ($($(#[$doc:meta])* $op:ident $name:literal $operand:ident,)*) => {
        /// What an event does. Recordings hold its position in this list, so new ones go last.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Op {
            $($(#[$doc])* $op,)*
        }

        impl Op {
            /// Every one, in order.
            pub const ALL: &[Self] = &[$(Self::$op),*];

            /// Its name in JSON Lines.
            pub fn name(self) -> &'static str {
                [$($name),*][self as usize]
            }

            /// What its target is.
            #[inline]
            pub fn operand(self) -> Operand {
                match self {
                    $(Self::$op => Operand::$operand,)*
                }
            }
        }
    };
}

ops! {
    /// A read.
    Read "read" Bytes,
    /// A write. Unless it is atomic, it ends the locks and atomics that start in its bytes.
    Write "write" Bytes,
    /// An atomic load, with its access.
    Load "load" Bytes,
    /// An atomic store, with its access.
    Store "store" Bytes,
    /// An atomic read-modify-write, with its access.
    Rmw "rmw" Bytes,
    /// A fence.
    Fence "fence" Nothing,
    /// Takes a lock, and would have waited for it.
    Lock "lock" Lock,
    /// Takes a lock, but would have given up.
    TryLock "try_lock" Lock,
    /// Gives up a lock.
    Unlock "unlock" Lock,
    /// Takes a lock for reading.
    ReadLock "read_lock" Lock,
    /// Gives up a read lock.
    ReadUnlock "read_unlock" Lock,
    /// Starts a thread.
    Fork "fork" Thread,
    /// Waits for a thread's end.
    Join "join" Thread,
    /// Declares a channel.
    Channel "channel" Channel,
    /// Sends on a channel.
    Send "send" Channel,
    /// Receives from a channel.
    Recv "recv" Channel,
    /// Closes a channel.
    Close "close" Channel,
    /// Nothing.
    Mark "mark" Nothing,
    /// Asks for a lock, and waits for it until the thread's next event.
    Request "request" Lock,
    /// Gives up a monitor's lock until the thread's next event.
    Wait "wait" Lock,
    /// Uses a lock as a monitor, whose passing orders accesses for the lockset analysis too.
    Notify "notify" Lock,
    /// The reading half of an atomic operation, with no access.
    Acquire "acquire" Variable,
    /// The writing half of an atomic operation, with no access.
    Release "release" Variable,
    /// Arrives at a barrier.
    Arrive "arrive" Variable,
    /// Ends the lock, atomic or barrier at an address.
    Reset "reset" Variable,
    /// Keeps a lock in another mode.
    Convert "convert" Lock,
    /// Finds that its hold of a lock has been revoked.
    Disown "disown" Lock,
    /// Allocates a heap block.
    Allocate "allocate" Bytes,
    /// Frees a heap block.
    Free "free" Bytes,
    /// Unmaps memory.
    Unmap "unmap" Bytes,
    /// Memory has a new owner, and no past.
    Forget "forget" Bytes,
    /// These bytes are the thread's stack.
    OwnStack "own_stack" Bytes,
    /// The thread has ended, and nobody will join it.
    Exit "exit" Nothing,
    /// Every other thread has ended, and all that they did comes first.
    Outlive "outlive" Nothing,
    /// The next thread that this one starts belongs to a scope.
    ScopeFork "scope_fork" Variable,
    /// Waits for the threads of a scope. For lock order, that is a join.
    ScopeJoin "scope_join" Variable,
    /// Races on these bytes are harmless, until they are allocated again.
    Benign "benign" Bytes,
    /// The word at this address stands for a file descriptor, which the thread opened here.
    Descriptor "descriptor" Variable,
}

impl Op {
    /// Whether it has a memory order.
    pub fn is_ordered(self) -> bool {
        use Op::{Acquire, Fence, Load, Release, Rmw, Store};
        matches!(self, Load | Store | Rmw | Fence | Acquire | Release)
    }

    /// Whether it needs no thread.
    pub fn may_be_nobodys(self) -> bool {
        use Op::{Allocate, Benign, Descriptor, Forget, Free, Reset};
        matches!(self, Allocate | Free | Forget | Reset | Benign | Descriptor)
    }
}
