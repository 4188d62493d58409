//! Decides when two findings of one build are the same problem.

use std::collections::BTreeSet;

use crate::{Finding, Frame, Kind, Memory, Stack};

/// The key by which a problem is reported once: its kind and its sites, in no order.
///
/// It leaves out the threads, the callers, the memory and the direction of each access, so the
/// read and the write of `x += 1` are one site. A site inside a dependency includes the
/// [user's own frame](Stack::own_caller), and the site of an event on a lock includes the lock's
/// class. A cycle that repeats its sites is the same problem as the shorter one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Identity {
    kind: Kind,
    sites: Vec<Vec<Position>>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Position {
    Line(String, u32),
    Instruction(Option<String>, u64),
    Function(Option<String>),
    Global(String),
}

/// A lock's class: its variable, or the stack that allocated it. Unlike an address, this is the same
/// in every run. It tells lock cycles apart in a program that takes all its locks through one wrapper.
pub(crate) enum Class<'a> {
    Global(&'a str),
    AllocatedBy(&'a Stack),
}

impl Finding {
    /// The key that this finding shares with every repeat of the same problem.
    pub fn identity(&self) -> Identity {
        // Only the later of two accesses can be unwound, and either may be the later.
        if self.events().flat_map(|it| &it.frames).any(|it| it.unwound) {
            let mut plain = self.clone();
            (plain.stacks.iter_mut()).for_each(|it| it.frames.retain(|frame| !frame.unwound));
            return plain.identity();
        }
        let mut sites: Vec<_> = self.events().map(|stack| self.site_of(stack)).collect();
        self.normalise(&mut sites);
        // Where a trace gives no location, only the variable tells problems apart.
        if let Some(Memory::Global { name, size: 0, .. }) = self.place.as_ref().map(|it| &it.memory)
            && self.events().any(|it| it.frames == [Frame::unknown()])
        {
            sites.push(vec![Position::Global(name.clone())]);
        }
        Identity {
            kind: self.kind,
            sites,
        }
    }

    pub(crate) fn class_of<'a>(&'a self, event: &'a Stack) -> Option<Class<'a>> {
        match &event.object.as_ref()?.place()?.memory {
            Memory::Global { name, .. } => Some(Class::Global(name)),
            Memory::Heap { allocation, .. } => self.stacks.get(*allocation).map(Class::AllocatedBy),
            _ => None,
        }
    }

    /// Whether this is the lock-order inversion that predicted `deadlock`, in the same process.
    ///
    /// It is if the locks are the same, or if the same lines wait for locks of the same classes:
    /// of many inversions that differ only in their addresses, just the first is reported.
    pub fn predicted(&self, deadlock: &Finding) -> bool {
        if self.kind != Kind::LockOrderInversion || !deadlock.cycle {
            return false;
        }
        let wanted = self.edges.iter().map(|edge| edge.wanted);
        let awaited = deadlock.waiters.iter().map(|waiter| waiter.stack);
        let (wanted, awaited) = (self.stacks_at(wanted), deadlock.stacks_at(awaited));
        let locks = |stacks: &[&Stack]| -> BTreeSet<_> {
            let locks = stacks.iter().filter_map(|stack| stack.lock());
            locks.map(|lock| lock.place.address).collect()
        };
        let sites = |finding: &Finding, stacks: &[&Stack]| -> BTreeSet<_> {
            stacks.iter().map(|stack| finding.site_of(stack)).collect()
        };
        locks(&wanted) == locks(&awaited) || sites(self, &wanted) == sites(deadlock, &awaited)
    }

    /// The former name of [`Self::predicted`].
    #[deprecated(note = "renamed to `predicted`")]
    pub fn foretold(&self, deadlock: &Finding) -> bool {
        self.predicted(deadlock)
    }

    fn site_of(&self, event: &Stack) -> Vec<Position> {
        let positions = |stack| site_frames(stack).chain(stack.own_caller()).map(position);
        let mut site: Vec<_> = positions(event).collect();
        match self.class_of(event) {
            Some(Class::Global(name)) => site.push(Position::Global(name.into())),
            Some(Class::AllocatedBy(stack)) => site.extend(positions(stack)),
            None => {}
        }
        site
    }

    /// Sorts the sites, and for a lock cycle removes repeats, so that neither the order of the events
    /// nor the number of threads in the cycle matters.
    pub(crate) fn normalise<T: Ord>(&self, sites: &mut Vec<T>) {
        sites.sort();
        if matches!(self.kind, Kind::LockOrderInversion | Kind::Deadlock) {
            sites.dedup();
        }
    }
}

/// The site of an event, and in a stripped module its caller too. There the site may be an
/// interceptor, and all the races that go through `memcpy` would count as one.
pub(crate) fn site_frames(stack: &Stack) -> impl Iterator<Item = &Frame> {
    let stripped = stack.site().is_some_and(|site| site.stripped);
    let from_site = stack.frames.iter().skip(stack.site_index());
    from_site.take(if stripped { 2 } else { 1 })
}

fn position(frame: &Frame) -> Position {
    match (&frame.file, frame.line, frame.offset) {
        (Some(file), Some(line), _) => Position::Line(file.clone(), line),
        (_, _, Some(offset)) => Position::Instruction(frame.module.clone(), offset),
        _ => Position::Function(frame.function.clone()),
    }
}
