//! Learns at which return addresses the suppressions apply, so that a race which keeps coming through one
//! need not be looked up, named and journalled each time.

use racewarden_report::{Finding, Frame};
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::sink::SINK;

/// So many suppressed races of one access take the whole way, to be counted for their rules.
const COUNTED: u32 = 8;

/// Where in a stack an address makes a rule apply.
#[derive(Clone, Copy)]
enum Reach {
    Nowhere,
    Innermost,
    Anywhere,
}

pub(super) struct Suppressed {
    reaches: FxHashMap<u64, Reach>,
    /// How often each access has had a suppressed race, by the two innermost frames of its stack.
    counts: FxHashMap<[u64; 2], u32>,
}

impl Suppressed {
    pub(super) const fn new() -> Self {
        Self {
            reaches: FxHashMap::with_hasher(FxBuildHasher),
            counts: FxHashMap::with_hasher(FxBuildHasher),
        }
    }

    /// Learns from one `stack` of a data race, whose `finding` has been suppressed. `frames_at` names an
    /// address.
    pub(super) fn learn(
        &mut self,
        stack: &[u64],
        finding: &Finding,
        mut frames_at: impl FnMut(u64) -> Vec<Frame>,
    ) {
        // Some frames are left out of a finding, and no rule applies to those.
        let is_shown = |frame: &Frame, count: usize| {
            let is_same = |shown: &Frame| {
                (&shown.function, &shown.file, shown.line)
                    == (&frame.function, &frame.file, frame.line)
            };
            finding
                .events()
                .any(|stack| stack.frames.iter().take(count).any(is_same))
        };
        // The outermost call is the C library's, whose debug information can be large.
        for &pc in &stack[..stack.len().saturating_sub(1)] {
            let reach = self.reaches.entry(pc).or_insert_with(|| {
                let (frames, sink) = (frames_at(pc), SINK.lock());
                let covers = |frame: &Frame, is_innermost: bool| {
                    is_shown(frame, if is_innermost { 1 } else { usize::MAX })
                        && sink
                            .rules()
                            .any(|rule| rule.covers_races_in(frame, is_innermost))
                };
                if frames.iter().any(|frame| covers(frame, false)) {
                    Reach::Anywhere
                } else if frames.first().is_some_and(|frame| covers(frame, true)) {
                    Reach::Innermost
                } else {
                    Reach::Nowhere
                }
            });
            if matches!(reach, Reach::Anywhere) {
                break;
            }
        }
    }

    /// The frame of one of its two stacks by which a race of the access at `current` can be dropped.
    pub(super) fn dropping_frame(
        &mut self,
        current: &[u64],
        stack: impl Iterator<Item = u64>,
    ) -> Option<u64> {
        let applies = |&(depth, pc): &(usize, u64)| match self.reaches.get(&pc) {
            Some(Reach::Anywhere) => true,
            Some(Reach::Innermost) => depth == 0,
            _ => false,
        };
        if self.reaches.is_empty() {
            return None;
        }
        let (_, frame) = stack.enumerate().find(applies)?;
        let site = [0, 1].map(|depth| current.get(depth).copied().unwrap_or(0));
        let count = self.counts.entry(site).or_default();
        *count = count.saturating_add(1);
        (*count > COUNTED).then_some(frame)
    }
}
