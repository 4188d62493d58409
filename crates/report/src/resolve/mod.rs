//! Gives names to the addresses of a raw finding.

mod descriptors;
pub(crate) mod frames;
mod locks;
mod notes;
mod origin;
mod schedule;
mod signals;

use racewarden_symbolize::{Module, Symbolizer};

use crate::naming::{self, Files, Names};
use crate::raw::{self, Action, Problem, RawAccess, RawEvent, RawFinding, Region, ThreadNumber};
use crate::{Edge, Finding, Kind, Memory, Place, Stack, Thread, Waiter, fingerprint, source};

/// Turns raw findings into findings. It keeps what it has parsed, so use one for all of them.
#[derive(Default)]
pub struct Resolver {
    symbolizer: Symbolizer,
}

// The runtime keeps one resolver behind a lock, for whichever thread makes a finding.
const _: &dyn Send = &Resolver::new();

impl Resolver {
    /// A resolver that has opened and allocated nothing yet.
    pub const fn new() -> Self {
        Self {
            symbolizer: Symbolizer::new(),
        }
    }

    fn files<'a>(&'a mut self, modules: &'a [Module]) -> Files<'a> {
        let symbolizer = &mut self.symbolizer;
        Files {
            symbolizer,
            modules,
        }
    }

    /// The frames of some return addresses, as a finding would show them.
    pub fn frames(&mut self, modules: &[Module], stack: &[u64]) -> Vec<crate::Frame> {
        self.files(modules).frames(stack)
    }

    /// What lies at `address`, if that is in a module.
    pub fn static_memory(&mut self, modules: &[Module], address: u64) -> Option<Memory> {
        self.files(modules).memory(address)
    }

    /// Names everything in `raw` as well as the program's files allow.
    pub fn resolve(&mut self, raw: &RawFinding) -> Finding {
        naming::resolve(raw, &mut self.files(&raw.modules))
    }
}

pub(crate) fn name(
    names: &mut dyn Names,
    raw: &RawFinding,
    problem: &Problem,
    schedule: Option<&raw::RawSchedule>,
) -> Finding {
    let draft = Draft {
        schedule,
        names,
        raw,
        stacks: Vec::new(),
        threads: Vec::new(),
        edges: Vec::new(),
        waiters: Vec::new(),
        notes: Vec::new(),
    };
    match problem {
        Problem::DataRace {
            access,
            earlier,
            place,
        } => draft.conflict(Kind::DataRace, access, earlier, place),
        Problem::LocksetViolation {
            access,
            earlier,
            place,
        } => draft.conflict(Kind::LocksetViolation, access, earlier, place),
        Problem::UseAfterFree { access, block } => draft.use_after_free(access, block),
        Problem::DoubleFree { free, block } => draft.double_free(free, block),
        Problem::LockOrderInversion { edges } => draft.inversion(edges),
        Problem::Deadlock { waiters, is_cycle } => draft.deadlock(waiters, *is_cycle),
        Problem::LockMisuse {
            misuse,
            event,
            lock,
            related,
        } => draft.misuse(*misuse, event, lock, related.as_ref()),
        Problem::ThreadLeak { thread } => draft.thread_leak(*thread),
        Problem::SignalUnsafeCall {
            signal,
            event,
            spoils_errno,
        } => draft.signal_unsafe_call(signal, event, *spoils_errno),
        Problem::ProgramFailure {
            cause,
            event,
            other_panics,
        } => draft.program_failure(cause, event.as_ref(), other_panics),
        Problem::Explored { problem, schedule } => name(draft.names, raw, problem, Some(schedule)),
        Problem::Snapshot { waiters } => draft.snapshot(waiters),
    }
}

/// A finding in the making. The problem's own events are added first, and context after them.
struct Draft<'a> {
    names: &'a mut dyn Names,
    raw: &'a RawFinding,
    schedule: Option<&'a raw::RawSchedule>,
    stacks: Vec<Stack>,
    threads: Vec<Thread>,
    edges: Vec<Edge>,
    waiters: Vec<Waiter>,
    notes: Vec<String>,
}

impl Draft<'_> {
    fn conflict(
        mut self,
        kind: Kind,
        access: &RawAccess,
        earlier: &RawAccess,
        place: &raw::Place,
    ) -> Finding {
        let ([now, before], size) = match &place.region {
            Region::Descriptor { opened, .. } => {
                let nouns = [access, earlier].map(|it| descriptors::noun(it, opened.as_ref()));
                (nouns, None)
            }
            _ => ([access.action, earlier.action].map(noun), Some(access.size)),
        };
        let first = self.event(now, &access.event);
        let second = self.event(&format!("earlier {before}"), &earlier.event);
        let place = self.place(place, "allocation");
        self.locks(first, access);
        self.locks(second, earlier);
        let subject = place.memory.subject();
        let fault = match kind {
            Kind::LocksetViolation => "shares no lock with",
            _ => "races with",
        };
        let message = format!("{now} of {subject} {fault} an earlier {before}");
        self.finish(kind, message, Some(place), size)
    }

    fn use_after_free(mut self, access: &RawAccess, block: &raw::HeapBlock) -> Finding {
        let action = noun(access.action);
        let event = self.event(action, &access.event);
        self.earlier_free(block);
        let place = self.in_block(access.address, block, "allocation");
        self.locks(event, access);
        let message = format!("{action} of {} after it was freed", place.memory.subject());
        self.finish(Kind::UseAfterFree, message, Some(place), Some(access.size))
    }

    fn double_free(mut self, free: &RawEvent, block: &raw::HeapBlock) -> Finding {
        self.event("free", free);
        self.earlier_free(block);
        let place = self.in_block(block.address, block, "allocation");
        let message = format!("free of {} that was already freed", place.memory.subject());
        self.finish(Kind::DoubleFree, message, Some(place), None)
    }

    fn earlier_free(&mut self, block: &raw::HeapBlock) {
        match &block.freed {
            Some(freed) => {
                self.event("earlier free", freed);
            }
            None => self.note("the block has been reused, so the stack of its free is gone".into()),
        }
    }

    /// Adds one of the events that make up the problem, and gives its index.
    fn event(&mut self, role: &str, event: &RawEvent) -> usize {
        let index = self.add_event(role, event);
        if event.stack.is_empty() {
            self.note(notes::lost_stack(&self.stacks[index]));
        }
        index
    }

    /// The same for an event whose stack does not come from a history, and so cannot have left it.
    fn add_event(&mut self, role: &str, event: &RawEvent) -> usize {
        let mut stack = self.stack(role, event);
        stack.source = stack.site().and_then(source::excerpt);
        if let Some(note) = notes::missing_lines(&stack) {
            self.note(note);
        }
        self.stacks.push(stack);
        self.stacks.len() - 1
    }

    /// Adds a stack that explains the problem, unless it is there already, and gives its index.
    fn context(&mut self, role: &str, event: &RawEvent) -> usize {
        let stack = Stack {
            context: true,
            ..self.stack(role, event)
        };
        let known = self.stacks.iter().position(|other| *other == stack);
        known.unwrap_or_else(|| {
            self.stacks.push(stack);
            self.stacks.len() - 1
        })
    }

    fn stack(&mut self, role: &str, event: &RawEvent) -> Stack {
        let thread = event.thread.map(|number| self.thread(number));
        if let Some(note) = frames::shortening(&event.stack) {
            self.note(note);
        }
        Stack {
            role: role.to_owned(),
            thread: thread.unwrap_or_else(|| "unknown".into()),
            thread_number: event.thread,
            frames: self.names.frames(&event.stack),
            ..Stack::default()
        }
    }

    /// Lists a thread in the finding, and gives its name.
    fn thread(&mut self, number: ThreadNumber) -> String {
        let known = self.raw.threads.iter().find(|it| it.number == number);
        let given = known.and_then(|thread| thread.name.clone());
        let name = match given.filter(|name| !name.is_empty()) {
            Some(name) => name,
            None if number == 0 => "main".into(),
            None => format!("T{number}"),
        };
        if self.threads.iter().all(|thread| thread.number != number) {
            self.threads.push(Thread {
                number,
                name: name.clone(),
                start: None,
            });
        }
        name
    }

    fn locks(&mut self, event: usize, access: &RawAccess) {
        let Some(locks) = &access.locks else { return };
        let held = locks.iter().map(|lock| self.lock(lock)).collect();
        self.stacks[event].locks = Some(held);
    }

    fn place(&mut self, place: &raw::Place, allocation_role: &str) -> Place {
        let address = place.address;
        let memory = match &place.region {
            Region::Heap(block) => return self.in_block(address, block, allocation_role),
            &Region::Stack(thread) => {
                self.thread(thread);
                Memory::Stack { thread }
            }
            Region::Descriptor { number, opened } => self.descriptor(*number, opened.as_ref()),
            Region::Other => self.names.memory(address).unwrap_or(Memory::Mapping),
        };
        Place { address, memory }
    }

    fn in_block(&mut self, address: u64, block: &raw::HeapBlock, role: &str) -> Place {
        let memory = Memory::Heap {
            size: block.size,
            offset: address.saturating_sub(block.address),
            allocation: self.context(role, &block.allocated),
        };
        Place { address, memory }
    }

    fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// Adds the start of each thread mentioned so far. Their creators are listed, but not followed.
    fn thread_starts(&mut self) {
        for index in 0..self.threads.len() {
            let number = self.threads[index].number;
            let known = self.raw.threads.iter().find(|it| it.number == number);
            if let Some(started) = known.and_then(|thread| thread.started.as_ref())
                && self.threads[index].start.is_none()
            {
                self.threads[index].start = Some(self.context("thread start", started));
            }
        }
    }

    fn finish(
        mut self,
        kind: Kind,
        message: String,
        place: Option<Place>,
        size: Option<u64>,
    ) -> Finding {
        if let Some(schedule) = self.schedule {
            self.schedule(schedule);
        }
        self.thread_starts();
        let mut finding = Finding {
            kind,
            fingerprint: String::new(),
            message,
            stacks: self.stacks,
            threads: self.threads,
            place,
            access_size: size,
            edges: self.edges,
            waiters: self.waiters,
            cycle: false,
            misuse: None,
            test: None,
            replay: self.schedule.map(|it| it.token.clone()),
            notes: self.notes,
            count: 1,
        };
        crate::rust::name_test(&mut finding, self.raw, |stack| self.names.frames(stack));
        finding.fingerprint = fingerprint::of(&finding);
        finding
    }
}

fn noun(action: Action) -> &'static str {
    match action {
        Action::Read => "read",
        Action::Write => "write",
        Action::AtomicRead => "atomic read",
        Action::AtomicWrite => "atomic write",
        Action::Allocate => "allocation",
        Action::Free => "free",
    }
}
