//! Chooses the evidence from which a place gets its name in the source.

use racewarden_symbolize::{Module, Namer, RunningProcess, Symbolizer, Target};

use super::origin;
use crate::raw::{self, Problem, RawFinding, RawHold, Region, ThreadNumber};
use crate::{Frame, Memory};

/// How many stacks of one thread are tried for a local.
const MOST_STACKS: usize = 8;

/// Memory that a finding mentions.
#[doc(hidden)]
pub struct Subject<'a> {
    pub(super) raw: &'a RawFinding,
    pub(super) target: Target,
    pub(super) region: &'a Region,
    pub(super) memory: &'a Memory,
    /// For a heap block, the frames of its allocation.
    pub(super) allocation: &'a [Frame],
}

fn is_library(path: &str) -> bool {
    let path = || Some(path.to_owned());
    let frames = [(path(), None), (None, path())].map(|(file, module)| Frame {
        file,
        module,
        ..Frame::default()
    });
    frames.iter().any(origin::is_library)
}

impl Subject<'_> {
    /// Its name, from the debug information of `modules` and from the process if that is `live`.
    pub fn name(
        &self,
        symbolizer: &mut Symbolizer,
        modules: &[Module],
        live: Option<&RunningProcess>,
    ) -> Option<String> {
        let mut namer = Namer {
            symbolizer,
            modules,
            is_library,
            live,
        };
        match (self.region, self.memory) {
            (Region::Heap(block), _) => self.in_block(&mut namer, block),
            (&Region::Stack(owner), _) => {
                (self.local(&mut namer, owner)).or_else(|| namer.pointed_at(self.target))
            }
            (_, Memory::Global { .. }) => namer.global(self.target),
            (_, Memory::Mapping) => namer.pointed_at(self.target),
            _ => None,
        }
    }

    fn in_block(&self, namer: &mut Namer<'_>, block: &raw::HeapBlock) -> Option<String> {
        // An intercepted function has a name and no address.
        let (allocator, callers) = match self.allocation {
            [first, callers @ ..] if first.offset.is_none() => (first.function.as_deref(), callers),
            callers => (None, callers),
        };
        let call = |frame: &Frame| {
            let path = frame.module.as_ref()?.as_bytes();
            let module = namer.modules.iter().find(|it| it.path == path)?;
            Some(module.bias.wrapping_add(frame.offset?))
        };
        let calls = callers.iter().filter(|frame| !frame.inlined);
        let calls: Vec<_> = calls.map(|frame| call(frame).unwrap_or(0)).collect();
        let bytes = block.address..block.address.saturating_add(block.size);
        namer.in_block(self.target, bytes, allocator.unwrap_or(""), &calls)
    }

    /// If the thread that owns the stack has no part in the problem, its frames are known only from
    /// where it started the other threads.
    fn local(&self, namer: &mut Namer<'_>, owner: ThreadNumber) -> Option<String> {
        let mut stacks = events(&self.raw.problem);
        stacks.retain(|it| it.0 == Some(owner));
        let has_part = !stacks.is_empty();
        if !has_part {
            let starts = self.raw.threads.iter().filter_map(|it| it.started.as_ref());
            stacks.extend(starts.filter(|it| it.thread == Some(owner)).map(event));
        }
        (stacks.iter().take(MOST_STACKS)).find_map(|it| namer.local(self.target, it.1, has_part))
    }
}

type Event<'a> = (Option<ThreadNumber>, &'a [u64]);

fn event(event: &raw::RawEvent) -> Event<'_> {
    (event.thread, &event.stack)
}

/// The events that make up a problem.
fn events(problem: &Problem) -> Vec<Event<'_>> {
    fn hold(thread: Option<ThreadNumber>, hold: &RawHold) -> Event<'_> {
        (thread, &hold.taken_at)
    }
    match problem {
        Problem::DataRace {
            access, earlier, ..
        }
        | Problem::LocksetViolation {
            access, earlier, ..
        } => vec![event(&access.event), event(&earlier.event)],
        Problem::UseAfterFree { access, .. } => vec![event(&access.event)],
        Problem::LockOrderInversion { edges } => {
            edges.iter().map(|it| hold(it.thread, &it.wanted)).collect()
        }
        Problem::Deadlock { waiters, .. } | Problem::Snapshot { waiters } => {
            waiters.iter().map(|it| event(&it.event)).collect()
        }
        Problem::LockMisuse { event: it, .. } => vec![event(it)],
        Problem::Explored { problem, .. } => events(problem),
        _ => Vec::new(),
    }
}
