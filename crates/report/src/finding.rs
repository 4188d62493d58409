//! A finding with its addresses named: what results files hold and every format renders.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::raw::{Misuse, ThreadNumber};

/// What sort of problem a finding is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// Two conflicting accesses, neither of which happens before the other.
    DataRace,
    /// An access to a heap block that has been freed.
    UseAfterFree,
    /// A second free of a heap block.
    DoubleFree,
    /// Locks taken in orders that could deadlock.
    LockOrderInversion,
    /// Threads that wait for each other for good.
    Deadlock,
    /// Shared memory that no one lock protects.
    LocksetViolation,
    /// A lock used against its rules.
    LockMisuse,
    /// A finished thread that was never joined or detached.
    ThreadLeak,
    /// A call that a signal handler may not make.
    SignalUnsafeCall,
    /// A crash or failed assertion of the program itself.
    ProgramFailure,
    /// No problem: the threads of a process at the time limit. It has the shape of a finding, but
    /// is never counted or listed among them.
    Snapshot,
}

impl Kind {
    /// Every kind of problem.
    pub const ALL: [Self; 10] = [
        Self::DataRace,
        Self::UseAfterFree,
        Self::DoubleFree,
        Self::LockOrderInversion,
        Self::Deadlock,
        Self::LocksetViolation,
        Self::LockMisuse,
        Self::ThreadLeak,
        Self::SignalUnsafeCall,
        Self::ProgramFailure,
    ];

    /// The name used in reports and results files, such as `data-race`.
    pub fn name(self) -> &'static str {
        match self {
            Self::DataRace => "data-race",
            Self::UseAfterFree => "use-after-free",
            Self::DoubleFree => "double-free",
            Self::LockOrderInversion => "lock-order-inversion",
            Self::Deadlock => "deadlock",
            Self::LocksetViolation => "lockset-violation",
            Self::LockMisuse => "lock-misuse",
            Self::ThreadLeak => "thread-leak",
            Self::SignalUnsafeCall => "signal-unsafe-call",
            Self::ProgramFailure => "program-failure",
            Self::Snapshot => "snapshot",
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// One problem in the checked program. Its strings are as the program had them, so each output
/// format must escape them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    /// What sort of problem it is.
    pub kind: Kind,
    /// Sixteen hexadecimal digits that name the problem across builds.
    pub fingerprint: String,
    /// For a problem inside a dependency, the fingerprint without the user's own frames. Older
    /// baselines hold this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub former_fingerprint: Option<String>,
    /// The problem in one line.
    pub message: String,
    /// The events that make up the problem, latest first, and then those that give context.
    pub stacks: Vec<Stack>,
    /// The threads that it mentions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub threads: Vec<Thread>,
    /// The memory that it is about.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub place: Option<Place>,
    /// That memory in the source's own terms, if they are known: `jobs[2].size`, `Account::balance`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub variable: Option<String>,
    /// The length in bytes of the access that revealed it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub access_size: Option<u64>,
    /// For a lock-order inversion, the steps of the cycle in order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub edges: Vec<Edge>,
    /// For a deadlock or a snapshot, the threads.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub waiters: Vec<Waiter>,
    /// For a deadlock, whether its threads wait for each other.
    #[serde(default, skip_serializing_if = "is_false")]
    pub cycle: bool,
    /// For a misuse of a lock, which.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub misuse: Option<Misuse>,
    /// The first of [`Self::tests`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub test: Option<String>,
    /// Every test that ran into it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tests: Vec<String>,
    /// The arguments of the first process that had it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub command: Vec<String>,
    /// The commands that run those tests again, and those of the processes that were in no known test.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub reruns: Vec<Rerun>,
    /// For a deadlock, whether the process that it ended may have had further tests to run.
    #[serde(default, skip_serializing_if = "is_false")]
    pub stopped_tests: bool,
    /// The token that replays the schedule in which it was found, if it was found by exploring.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replay: Option<String>,
    /// What may explain it, if there is evidence for anything.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<Cause>,
    /// What the finding lacks, and how to get it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    /// How many processes reported it.
    #[serde(default = "once")]
    pub count: u64,
    /// Further occurrences, with other callers or another global, which a suppression that covers
    /// this one may not cover.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub repeats: Vec<Finding>,
    /// If there were too many such occurrences to keep, the names that all the omitted ones have.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub omitted_repeats: Option<Box<MatchedNames>>,
}

/// How to run into a finding again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rerun {
    /// The test, if its name is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub test: Option<String>,
    /// A shell command, for the folder in which the run was started.
    pub command: String,
}

/// The likely reason for a finding. It has no part in the fingerprint.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cause {
    /// Eight hexadecimal digits, equal for the findings that one change would fix.
    pub id: String,
    /// What sort of reason it is: `weak-ordering`, `missing-lock` or `prebuilt-library`.
    pub kind: String,
    /// The reason, and what to do about it.
    pub message: String,
    /// Whether the evidence leaves room for doubt.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub tentative: bool,
}

/// The names in a finding that suppressions are matched against.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct MatchedNames {
    /// The functions, files and modules of all frames, and the names and modules of globals.
    pub all: BTreeSet<String>,
    /// The functions, files and modules of the innermost frames, for `race_top` rules.
    pub innermost: BTreeSet<String>,
    /// The modules that called intercepted functions, for `called_from_lib` rules.
    pub calling_modules: BTreeSet<String>,
}

/// Where a thread was when it did something.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stack {
    /// What it did: `write`, `earlier read`, `allocation`, `thread start` and so on.
    pub role: String,
    /// The thread's name.
    pub thread: String,
    /// Innermost first, inlined frames included. Empty if the stack was not kept.
    pub frames: Vec<Frame>,
    /// The thread's number, which tells threads of the same name apart.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub thread_number: Option<ThreadNumber>,
    /// Whether it only explains the problem, as a thread's start does, and is no part of it.
    #[serde(default, skip_serializing_if = "is_false")]
    pub context: bool,
    /// What it took, released or waited for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub object: Option<Object>,
    /// The locks that the thread held, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locks: Option<Vec<HeldLock>>,
    /// The source line of [`Stack::site`], if its file could be read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<Excerpt>,
}

/// A place in a function.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Frame {
    /// The function's demangled name.
    pub function: Option<String>,
    /// The name with return types, if the symbol has any. Those of C++ function templates do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signature: Option<String>,
    /// The source file.
    pub file: Option<String>,
    /// The line, from 1.
    pub line: Option<u32>,
    /// The column in bytes, from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub column: Option<u32>,
    /// The line on which the function begins.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub function_line: Option<u32>,
    /// The executable or shared library.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub module: Option<String>,
    /// The instruction's address in the module's file, or in the process if it has no module.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,
    /// Whether the function was inlined into the next frame.
    #[serde(skip_serializing_if = "is_false")]
    pub inlined: bool,
    /// Whether it belongs to the system or to a language's standard library.
    #[serde(skip_serializing_if = "is_false")]
    pub library: bool,
    /// Whether the module has no symbol table, so that the frame may be the runtime's own.
    #[serde(skip_serializing_if = "is_false")]
    pub stripped: bool,
    /// Whether it was found by unwinding. Another run may lack it, so it is no part of a fingerprint.
    #[serde(skip_serializing_if = "is_false")]
    pub unwound: bool,
}

/// A source line, or the part of a long one that matters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Excerpt {
    /// The text.
    pub text: String,
    /// How many of its characters come before the event.
    pub caret: usize,
}

/// A thread of the checked program.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Thread {
    /// Its number in its process, in order of creation.
    pub number: ThreadNumber,
    /// The name that the program gave it, or else `main`, `T1`, `T2` and so on.
    pub name: String,
    /// The index in [`Finding::stacks`] of the stack that started it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start: Option<usize>,
}

/// A lock that a thread held.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HeldLock {
    /// Where the lock lies.
    pub place: Place,
    /// Whether it was held for reading only.
    #[serde(default, skip_serializing_if = "is_false")]
    pub shared: bool,
}

/// An address and what lies there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// The address in the process.
    pub address: u64,
    /// The memory that it is part of.
    pub memory: Memory,
    /// The variable, member or element that debug information shows there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub variable: Option<String>,
}

/// A named piece of memory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Memory {
    /// A variable with static storage.
    Global {
        /// Its demangled name.
        name: String,
        /// The executable or shared library.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        module: Option<String>,
        /// Its size in bytes.
        size: u64,
        /// How far into it the address lies.
        offset: u64,
    },
    /// Static storage that has no symbol.
    Module {
        /// The executable or shared library.
        module: String,
        /// The address in its file.
        offset: u64,
    },
    /// A heap block.
    Heap {
        /// The size that was asked for.
        size: u64,
        /// How far into it the address lies.
        offset: u64,
        /// The index in [`Finding::stacks`] of the stack that allocated it.
        allocation: usize,
    },
    /// A thread's stack or thread-local storage.
    Stack {
        /// The thread's number.
        thread: ThreadNumber,
    },
    /// No memory, but a file descriptor.
    Descriptor {
        /// The descriptor.
        number: i32,
        /// The index in [`Finding::stacks`] of the stack that made it, if that was seen.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        opening: Option<usize>,
    },
    /// Any other mapping.
    Mapping,
}

/// What an event takes, releases or waits for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Object {
    /// A mutex, a read-write lock or a spin lock.
    Lock(HeldLock),
    /// The end of a thread.
    Thread(ThreadNumber),
    /// A condition variable.
    Condition(Place),
    /// A semaphore.
    Semaphore(Place),
    /// A barrier.
    Barrier(Place),
    /// Any other word that a thread can sleep on.
    Futex(Place),
}

/// One step of a lock cycle: a thread took one lock while it held another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edge {
    /// The index in [`Finding::stacks`] of the first acquisition.
    pub held: usize,
    /// The index of the second.
    pub wanted: usize,
}

/// A thread of a deadlock or a snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Waiter {
    /// The index in [`Finding::stacks`] of where it is.
    pub stack: usize,
    /// The indices of where it took the locks that it holds. Those that are waited for come first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub holds: Vec<usize>,
    /// The threads that keep it waiting.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub blocked_by: Vec<ThreadNumber>,
}

impl Object {
    /// Where it lies, unless it is a thread.
    pub fn place(&self) -> Option<&Place> {
        match self {
            Self::Lock(HeldLock { place, .. })
            | Self::Condition(place)
            | Self::Semaphore(place)
            | Self::Barrier(place)
            | Self::Futex(place) => Some(place),
            Self::Thread(_) => None,
        }
    }
}

impl Finding {
    /// The fingerprints by which a baseline accepts it: its own, and then its former one.
    pub fn fingerprints(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.fingerprint).chain(&self.former_fingerprint)
    }

    /// The stacks with these indices. A results file may hold indices that name none.
    pub fn stacks_at(&self, indices: impl IntoIterator<Item = usize>) -> Vec<&Stack> {
        let stacks = indices.into_iter().map(|index| self.stacks.get(index));
        stacks.flatten().collect()
    }

    /// The stacks that make up the problem, without those that give context.
    pub fn events(&self) -> impl Iterator<Item = &Stack> {
        self.stacks.iter().filter(|stack| !stack.context)
    }
}

impl Stack {
    /// The lock that the event takes, releases or waits for.
    pub fn lock(&self) -> Option<&HeldLock> {
        match &self.object {
            Some(Object::Lock(lock)) => Some(lock),
            _ => None,
        }
    }

    /// The frame to blame: the innermost of the user's own, or failing that the innermost that
    /// has a source line, or the caller of an intercepted function.
    pub fn site(&self) -> Option<&Frame> {
        self.frames.get(self.site_index())
    }

    pub(crate) fn site_index(&self) -> usize {
        let first = |test: fn(&Frame) -> bool| self.frames.iter().position(test);
        first(|frame| !frame.library)
            .or_else(|| first(|frame| frame.line.is_some()))
            .or_else(|| first(|frame| frame.offset.is_some()))
            .unwrap_or(0)
    }
}

impl Frame {
    /// Stands for a location that a trace does not give.
    pub fn unknown() -> Self {
        Self {
            function: Some("unknown location".into()),
            ..Self::default()
        }
    }
}

impl Place {
    /// Its name in the source, or failing that the name of the global that it lies in.
    pub(crate) fn name(&self) -> Option<&String> {
        match &self.memory {
            Memory::Global { name, .. } => self.variable.as_ref().or(Some(name)),
            _ => self.variable.as_ref(),
        }
    }

    /// What a message calls the lock here, if that is in a global.
    pub(crate) fn global_name(&self) -> Option<String> {
        match &self.memory {
            Memory::Global { name, offset, .. } => Some(match offset {
                0 => format!("`{name}`"),
                _ => format!("`{name}`+{offset}"),
            }),
            _ => None,
        }
    }
}

impl Memory {
    /// A variable or lock of which a trace gives only the name.
    pub fn variable(name: String) -> Self {
        Self::Global {
            name,
            module: None,
            size: 0,
            offset: 0,
        }
    }

    /// What a message calls this memory.
    pub(crate) fn subject(&self) -> String {
        match self {
            Self::Global { name, .. } => format!("`{name}`"),
            Self::Module { .. } => "a global".into(),
            Self::Heap { .. } => "heap memory".into(),
            Self::Stack { .. } => "stack memory".into(),
            Self::Descriptor { number, .. } => format!("descriptor {number}"),
            Self::Mapping => "mapped memory".into(),
        }
    }
}

fn once() -> u64 {
    1
}

fn is_false(flag: &bool) -> bool {
    !flag
}
