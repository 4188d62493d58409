//! The cause `missing-lock`: an access that lacks the lock which guards its data elsewhere.

use super::{Explanation, line_of, located};
use crate::names::bare_function;
use crate::resolve::draft::Draft;
use crate::text::Words;
use crate::{Cause, Finding, Frame, HeldLock, Memory, Place, Stack};

/// Whether two places lie in one global or one heap block.
fn is_same_object(one: &Place, other: &Place) -> bool {
    one.object_start().is_some() && one.object_start() == other.object_start()
}

fn noun(access: &Stack) -> &str {
    access.role.trim_start_matches("earlier ")
}

/// Gives the lock, and the access that lacks it.
fn lacking<'a>(
    data: &Place,
    sides: [(&'a Stack, &'a [HeldLock]); 2],
) -> Option<(&'a HeldLock, usize)> {
    let beside = |side: usize| {
        sides[side]
            .1
            .iter()
            .rfind(|lock| is_same_object(&lock.place, data))
    };
    match (beside(0), beside(1), sides[0].1.last(), sides[1].1.last()) {
        (Some(lock), None, ..) | (None, None, Some(lock), None) => Some((lock, 1)),
        (None, Some(lock), ..) | (None, None, None, Some(lock)) => Some((lock, 0)),
        _ => None,
    }
}

pub(super) fn explain(draft: &mut Draft<'_>, finding: &Finding) -> Option<Explanation> {
    let (data, words) = (finding.place.as_ref()?, Words::new(finding));
    let [later, earlier] = [0, 1].map(|index| {
        let stack = finding.stacks.get(index)?;
        Some((stack, stack.locks.as_deref()?))
    });
    let sides = [later?, earlier?];
    let holds = |side: usize, lock: &HeldLock| {
        sides[side]
            .1
            .iter()
            .any(|it| it.place.address == lock.place.address)
    };
    if let Some(lock) = sides[0]
        .1
        .iter()
        .rfind(|lock| lock.shared && holds(1, lock))
    {
        let writers = sides
            .iter()
            .map(|it| it.0)
            .filter(|it| !noun(it).ends_with("read"));
        let (blamed, name) = (
            Vec::from_iter(writers.cloned()),
            words.named("lock", &lock.place),
        );
        let access = located(noun(blamed.first()?), &blamed[0]);
        let message = format!("{access} holds {name} only for reading; take it for writing");
        return Some((
            cause(&finding.stacks, lock, &blamed[0], &[], message),
            blamed,
        ));
    }
    if let Some((lock, side)) = lacking(data, sides).filter(|&(lock, side)| !holds(side, lock)) {
        let (blamed, other) = (sides[side].0, sides[1 - side].0);
        let message = format!(
            "{} does not hold {}, which {} does",
            located(noun(blamed), blamed),
            words.named("lock", &lock.place),
            located(noun(other), other)
        );
        return Some((
            cause(&finding.stacks, lock, blamed, &other.frames, message),
            vec![blamed.clone()],
        ));
    }
    // A lock that some other access happened to hold is evidence only if it lies beside the data, or both are globals.
    let guard = draft.raw.clues.guard.as_ref()?;
    let (mut lock, guarded) = (draft.lock(&guard.lock), draft.stack("", &guard.access));
    if holds(0, &lock)
        || holds(1, &lock)
        || !is_same_object(&lock.place, data) && !is_global_pair(&lock.place, data)
    {
        return None;
    }
    // The lock's allocation is the data's, whose stack the finding has.
    if let (
        Memory::Heap { allocation, .. },
        Memory::Heap {
            allocation: known, ..
        },
    ) = (&mut lock.place.memory, &data.memory)
    {
        *allocation = *known;
    }
    let name = words.named("lock", &lock.place);
    let message = format!(
        "neither access holds {name}, which {} does",
        located("access", &guarded)
    );
    let mut blamed = Vec::from(sides.map(|it| it.0.clone()));
    blamed.dedup_by_key(|it| line_of(it));
    Some((
        cause(&finding.stacks, &lock, sides[0].0, &guarded.frames, message),
        blamed,
    ))
}

fn is_global_pair(lock: &Place, data: &Place) -> bool {
    [lock, data]
        .iter()
        .all(|it| matches!(it.memory, Memory::Global { .. }))
}

/// Findings have one cause if the same function lacks the same lock. That function is the innermost of
/// `blamed` which the `guarded` access was not in, preferably one in the file that allocated the lock.
fn cause(
    stacks: &[Stack],
    lock: &HeldLock,
    blamed: &Stack,
    guarded: &[Frame],
    message: String,
) -> Cause {
    let (identity, home) = match &lock.place.memory {
        Memory::Global { name, offset, .. } => (format!("{name}+{offset}"), None),
        Memory::Heap {
            offset, allocation, ..
        } => {
            let allocation = stacks.get(*allocation);
            let line = allocation.and_then(line_of).unwrap_or_default();
            (
                format!("{line}+{offset}"),
                allocation.and_then(|it| it.site()?.file.as_ref()),
            )
        }
        _ => (String::new(), None),
    };
    let is_apart =
        |frame: &&Frame| !frame.library && guarded.iter().all(|it| it.function != frame.function);
    let mut apart = blamed.frames.iter().filter(is_apart);
    let at_home = apart
        .clone()
        .find(|frame| home.is_some() && frame.file.as_ref() == home);
    let frame = at_home.or_else(|| apart.next()).or(blamed.site());
    let function = frame
        .and_then(|it| it.function.as_deref().map(bare_function))
        .or_else(|| line_of(blamed));
    Cause::new(
        "missing-lock",
        &format!("{identity}\n{}", function.unwrap_or_default()),
        message,
        false,
    )
}
