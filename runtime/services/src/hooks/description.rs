//! A finding in the shape of ThreadSanitizer's reports, for `__tsan_on_report` to ask about.

use std::ffi::{CStr, CString};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering};

use racewarden_report::raw::{
    self, Action, Misuse, Problem, RawAccess, RawFinding, RawStack, RawThread, Region, ThreadNumber,
};
use racewarden_report::{Finding, Memory};

static CURRENT: AtomicPtr<Description> = AtomicPtr::new(null_mut());

#[derive(Default)]
pub struct Description {
    pub kind: CString,
    pub stacks: Vec<RawStack>,
    pub accesses: Vec<RawAccess>,
    pub locations: Vec<Location>,
    pub mutexes: Vec<u64>,
    pub threads: Vec<(RawThread, Option<CString>)>,
}

#[derive(Default)]
pub struct Location {
    pub kind: &'static CStr,
    pub address: u64,
    pub start: u64,
    pub size: u64,
    pub thread: Option<ThreadNumber>,
    pub allocated_at: RawStack,
}

impl Location {
    fn of_block(address: u64, block: &raw::HeapBlock) -> Self {
        Self {
            kind: c"heap",
            address,
            start: block.address,
            size: block.size,
            thread: block.allocated.thread,
            allocated_at: block.allocated.stack.clone(),
        }
    }

    fn new(place: &raw::Place, finding: &Finding) -> Self {
        let address = place.address;
        let (kind, thread) = match &place.region {
            Region::Heap(block) => return Self::of_block(address, block),
            &Region::Stack(thread) => (c"stack", Some(thread)),
            _ => (c"global", None),
        };
        let (start, size) = match finding.place.as_ref().map(|place| &place.memory) {
            Some(&Memory::Global { size, offset, .. }) => (address - offset, size),
            _ => (0, 0),
        };
        Self {
            kind,
            address,
            start,
            size,
            thread,
            allocated_at: Vec::new(),
        }
    }
}

/// ThreadSanitizer's name for the kind of report, or else ours.
fn kind_of(finding: &Finding) -> &'static str {
    match finding.misuse {
        Some(Misuse::DestroyHeld | Misuse::FreeHeld) => "locked-mutex-destroy",
        Some(Misuse::UnlockNotHeld | Misuse::UnlockOtherThreads) => "mutex-bad-unlock",
        Some(Misuse::LockWriteLocked) => "mutex-double-lock",
        Some(Misuse::LockDestroyed) => "mutex-invalid-access",
        Some(Misuse::HeldWhereForbidden) => "mutex-held-in-wrong-context",
        _ if finding.kind == racewarden_report::Kind::UseAfterFree => "heap-use-after-free",
        _ => finding.kind.name(),
    }
}

impl Description {
    pub(crate) fn new(raw: &RawFinding, finding: &Finding) -> Self {
        let mut report = Self {
            kind: CString::new(kind_of(finding)).unwrap_or_default(),
            ..Self::default()
        };
        report.add_problem(&raw.problem, finding);
        // In the order in which the finding mentions them.
        for named in &finding.threads {
            let thread = raw.threads.iter().find(|it| it.number == named.number);
            report.threads.extend(thread.map(|thread| {
                let name = thread.name.clone().and_then(|name| CString::new(name).ok());
                (thread.clone(), name)
            }));
        }
        report
    }

    fn add_problem(&mut self, problem: &Problem, finding: &Finding) {
        match problem {
            Problem::DataRace {
                access,
                earlier,
                place,
            }
            | Problem::LocksetViolation {
                access,
                earlier,
                place,
            } => {
                self.accesses = vec![access.clone(), earlier.clone()];
                self.locations.push(Location::new(place, finding));
            }
            Problem::UseAfterFree { access, block } => {
                self.accesses.push(access.clone());
                self.accesses
                    .extend(block.freed.clone().map(|event| RawAccess {
                        event,
                        action: Action::Free,
                        address: block.address,
                        size: block.size,
                        locks: None,
                    }));
                (self.locations).push(Location::of_block(access.address, block));
            }
            Problem::DoubleFree { free, block } => {
                let frees = [free].into_iter().chain(&block.freed);
                self.stacks.extend(frees.map(|event| event.stack.clone()));
                (self.locations).push(Location::of_block(block.address, block));
            }
            Problem::LockMisuse {
                event,
                lock,
                related,
                ..
            } => {
                let events = [event].into_iter().chain(related);
                self.stacks.extend(events.map(|event| event.stack.clone()));
                self.locations.push(Location::new(lock, finding));
                self.mutexes.push(lock.address);
            }
            Problem::LockOrderInversion { edges } => {
                for edge in edges {
                    self.stacks.push(edge.wanted.taken_at.clone());
                    self.mutexes.push(edge.held.lock.place.address);
                }
            }
            Problem::Deadlock { waiters, .. } => {
                (self.stacks).extend(waiters.iter().map(|it| it.event.stack.clone()));
            }
            _ => {}
        }
        for lock in (self.accesses.iter()).flat_map(|access| access.locks.iter().flatten()) {
            if !self.mutexes.contains(&lock.place.address) {
                self.mutexes.push(lock.place.address);
            }
        }
    }

    /// Findings are made one at a time, so one report is current at most.
    pub(crate) fn as_current(&self, task: impl FnOnce(*const Self)) {
        CURRENT.store(std::ptr::from_ref(self).cast_mut(), Ordering::Release);
        task(self);
        CURRENT.store(null_mut(), Ordering::Release);
    }
}

/// The finding that `__tsan_on_report` is being told of, or null.
pub fn current() -> *const Description {
    CURRENT.load(Ordering::Acquire)
}
