//! Decides when two findings of one build are the same problem.

use crate::locking::Class;
use crate::{Finding, Frame, Kind, Memory, Stack};

/// The key by which a problem is reported once: its kind and its sites, in no order.
///
/// It leaves out the threads, the callers, the memory and the direction of each access, so the
/// read and the write of `x += 1` are one site. The site of an event on a lock includes the
/// lock's class, and a cycle that repeats its sites is the same problem as the shorter one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Identity {
    kind: Kind,
    sites: Vec<Vec<Position>>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Position {
    Line(String, u32),
    Instruction(Option<String>, u64),
    Function(Option<String>),
    Global(String),
}

impl Finding {
    /// The key that this finding shares with every repeat of the same problem.
    pub fn identity(&self) -> Identity {
        let mut sites: Vec<_> = self.events().map(|stack| self.site_of(stack)).collect();
        self.arrange(&mut sites);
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

    pub(crate) fn site_of(&self, event: &Stack) -> Vec<Position> {
        let mut site: Vec<_> = telling_frames(event).map(position).collect();
        match self.class_of(event) {
            Some(Class::Global(name)) => site.push(Position::Global(name.into())),
            Some(Class::AllocatedBy(stack)) => site.extend(telling_frames(stack).map(position)),
            None => {}
        }
        site
    }

    /// Takes the order of the events, and the number of threads in a cycle, out of their sites.
    pub(crate) fn arrange<T: Ord>(&self, sites: &mut Vec<T>) {
        sites.sort();
        if matches!(self.kind, Kind::LockOrderInversion | Kind::Deadlock) {
            sites.dedup();
        }
    }
}

/// The frames that tell one event from another: its site, and in a stripped module the caller too.
/// There the site may be an interceptor, which would make one race of all that go through `memcpy`.
pub(crate) fn telling_frames(stack: &Stack) -> impl Iterator<Item = &Frame> {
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
