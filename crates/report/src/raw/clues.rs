//! What may explain a race. Which of it does depends on whose code each step is, so that is settled
//! once the addresses have names.

use racewarden_engine::causes::{End, Race, Step};
use serde::{Deserialize, Serialize};

use super::parts::{RawEvent, RawLock};

/// How many paths a finding keeps, and how many are looked at to find that many different ones.
const MOST_PATHS: usize = 24;
const MOST_CANDIDATES: usize = 4096;

/// The evidence for a cause, besides the two accesses.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Clues {
    /// The ways through atomics from the earlier access to the later, the likeliest first.
    pub paths: Vec<RawPath>,
    /// An access to the same byte under a lock.
    pub guard: Option<RawGuard>,
}

/// See [`racewarden_engine::causes::Path`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct RawPath {
    pub links: Vec<RawLink>,
    pub is_tentative: bool,
    pub keeps_locks: bool,
}

/// A write to an atomic, and another thread's read of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct RawLink {
    pub address: u64,
    pub write: RawStep,
    pub read: RawStep,
}

/// One end of a link.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawStep {
    /// A lock or an unlock has no stack.
    pub event: RawEvent,
    /// The bits of its [`Operation`](racewarden_engine::causes::Operation).
    pub operation: u8,
    /// Whether it fails to release, or to acquire.
    pub is_weak: bool,
}

/// An access, and a lock that was held for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct RawGuard {
    pub lock: RawLock,
    pub access: RawEvent,
}

impl RawPath {
    pub(crate) fn weak_steps(&self) -> impl Iterator<Item = &RawStep> {
        let steps = self.links.iter().flat_map(|link| [&link.write, &link.read]);
        steps.filter(|step| step.is_weak)
    }
}

impl Clues {
    /// The paths of `race` that blame different code. `event` gets a step and the position of its thread.
    pub fn of<W>(race: &Race<'_, W>, event: impl Fn(usize, &Step<W>) -> RawEvent) -> Self {
        let step = |end: End| RawStep {
            event: event(end.thread, race.step(end)),
            operation: race.step(end).operation.to_bits(),
            is_weak: end.is_weak,
        };
        let mut paths: Vec<RawPath> = Vec::new();
        for path in race.paths().into_iter().take(MOST_CANDIDATES) {
            let links = path.links.iter().map(|it| RawLink {
                address: race.step(it.write).address as u64,
                write: step(it.write),
                read: step(it.read),
            });
            let path = RawPath {
                links: links.collect(),
                is_tentative: path.is_tentative,
                keeps_locks: path.keeps_locks,
            };
            let blames_the_same = |known: &RawPath| {
                (known.weak_steps().map(|it| &it.event.stack))
                    .eq(path.weak_steps().map(|it| &it.event.stack))
            };
            if !paths.iter().any(blames_the_same) {
                paths.push(path);
            }
            if paths.len() == MOST_PATHS {
                break;
            }
        }
        Self { paths, guard: None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.paths.is_empty() && self.guard.is_none()
    }
}
