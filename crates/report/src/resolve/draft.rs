//! A finding under construction: the stacks, threads and notes that have been named so far.

use std::collections::BTreeMap;

use racewarden_symbolize::Target;

use super::lookup::Names;
use super::variables::Subject;
use super::{frames, notes};
use crate::raw::{
    self, RawAccess, RawEvent, RawFinding, RawLock, RawSchedule, Region, ThreadNumber,
};
use crate::{Edge, HeldLock, Memory, Place, Stack, Thread, Waiter, source};

/// The parts of a finding. The problem's own events are added first, and context after them.
pub(super) struct Draft<'a> {
    pub names: &'a mut dyn Names,
    pub raw: &'a RawFinding,
    pub schedule: Option<&'a RawSchedule>,
    pub stacks: Vec<Stack>,
    pub threads: Vec<Thread>,
    pub edges: Vec<Edge>,
    pub waiters: Vec<Waiter>,
    pub notes: Vec<String>,
    /// A lock is mentioned several times, and named once.
    variables: BTreeMap<Target, Option<String>>,
}

impl<'a> Draft<'a> {
    pub(super) fn new(
        names: &'a mut dyn Names,
        raw: &'a RawFinding,
        schedule: Option<&'a RawSchedule>,
    ) -> Self {
        Self {
            schedule,
            names,
            raw,
            stacks: Vec::new(),
            threads: Vec::new(),
            edges: Vec::new(),
            waiters: Vec::new(),
            notes: Vec::new(),
            variables: BTreeMap::new(),
        }
    }

    /// Adds one of the events that make up the problem, and gives its index.
    pub(super) fn event(&mut self, role: &str, event: &RawEvent) -> usize {
        let index = self.add_event(role, event);
        if event.stack.is_empty() {
            self.note(notes::lost_stack(&self.stacks[index]));
        }
        index
    }

    /// Adds an event whose stack was not looked up in a history, and gives its index. An empty
    /// stack is then no sign that the history was too short, so it gets no note.
    pub(super) fn add_event(&mut self, role: &str, event: &RawEvent) -> usize {
        let mut stack = self.stack(role, event);
        stack.source = stack.site().and_then(source::excerpt);
        if let Some(note) = notes::missing_lines(&stack) {
            self.note(note);
        }
        self.stacks.push(stack);
        self.stacks.len() - 1
    }

    /// Adds a stack that explains the problem, unless it is there already, and gives its index.
    pub(super) fn context(&mut self, role: &str, event: &RawEvent) -> usize {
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

    pub(super) fn stack(&mut self, role: &str, event: &RawEvent) -> Stack {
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
    pub(super) fn thread(&mut self, number: ThreadNumber) -> String {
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

    pub(super) fn locks(&mut self, event: usize, access: &RawAccess) {
        let Some(locks) = &access.locks else { return };
        let mut held = Vec::new();
        for lock in locks {
            if !self.is_libtests(lock) {
                held.push(self.lock(lock));
            }
        }
        self.stacks[event].locks = Some(held);
    }

    /// Whether this is the lock that libtest holds around a test, which the test cannot reach.
    pub(super) fn is_libtests(&mut self, lock: &RawLock) -> bool {
        matches!(&lock.place.region, Region::Heap(block)
            if crate::rust::starts_test(&self.names.frames(&block.allocated.stack)))
    }

    /// Describes the place of a lock, a condition or the like.
    pub(super) fn place(&mut self, place: &raw::Place, allocation_role: &str) -> Place {
        let target = Target {
            address: place.address,
            size: 1,
            is_lock: true,
        };
        self.data(&place.region, target, allocation_role)
    }

    pub(super) fn data(&mut self, region: &Region, target: Target, allocation_role: &str) -> Place {
        let address = target.address;
        let memory = match region {
            Region::Heap(block) => self.in_block(address, block, allocation_role),
            &Region::Stack(thread) => {
                self.thread(thread);
                Memory::Stack { thread }
            }
            Region::Descriptor { number, opened } => Memory::Descriptor {
                number: *number,
                opening: opened.as_ref().map(|it| self.context("opening", it)),
            },
            Region::Other => self.names.memory(address).unwrap_or(Memory::Mapping),
        };
        let subject = Subject {
            raw: self.raw,
            target,
            region,
            memory: &memory,
            allocation: match memory {
                Memory::Heap { allocation, .. } => &self.stacks[allocation].frames,
                _ => &[],
            },
        };
        let variable = self.variables.entry(target);
        Place {
            address,
            variable: variable
                .or_insert_with(|| self.names.variable(&subject))
                .clone(),
            memory,
        }
    }

    pub(super) fn in_block(&mut self, address: u64, block: &raw::HeapBlock, role: &str) -> Memory {
        Memory::Heap {
            size: block.size,
            offset: address.saturating_sub(block.address),
            allocation: self.context(role, &block.allocated),
        }
    }

    pub(super) fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    pub(super) fn lock(&mut self, lock: &RawLock) -> HeldLock {
        HeldLock {
            place: self.place(&lock.place, "lock allocation"),
            shared: lock.shared,
        }
    }
}
