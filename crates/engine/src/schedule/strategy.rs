//! Ways to choose the thread that takes the next step.

use super::{Rng, Runner};

pub(super) trait Strategy: Send {
    /// The index of one of two or more runners. `current` took the last step, if it is among them.
    fn pick(&mut self, rng: &mut Rng, runners: &mut [&mut Runner], current: Option<usize>)
    -> usize;
}

/// One of the strategies, with its settings.
pub(super) fn draw(rng: &mut Rng) -> Box<dyn Strategy> {
    match rng.below(3) {
        0 => Box::new(Random {
            stay: rng.one_of(&[1, 1, 2, 4, 8, 16]),
        }),
        1 => Box::new(Pct::new(rng)),
        _ => Box::new(Pos),
    }
}

fn highest(runners: &[&mut Runner]) -> usize {
    let by_priority = (0..runners.len()).max_by_key(|&index| runners[index].priority);
    by_priority.unwrap_or(0)
}

/// Picks any thread, once in `stay` steps.
struct Random {
    stay: usize,
}

impl Strategy for Random {
    fn pick(
        &mut self,
        rng: &mut Rng,
        runners: &mut [&mut Runner],
        current: Option<usize>,
    ) -> usize {
        let stays = current.filter(|_| !rng.one_in(self.stay));
        stays.unwrap_or_else(|| rng.below(runners.len()))
    }
}

/// Runs the thread of highest priority, and lowers it at a few steps: Burckhardt and others, "A
/// Randomized Scheduler with Probabilistic Guarantees of Finding Bugs" (ASPLOS 2010).
///
/// The paper needs the length of the run. Each schedule guesses one, so that its seed is all that
/// it depends on.
struct Pct {
    steps: usize,
    /// The steps at which the thread that would run is put behind the others.
    changes: Vec<usize>,
}

impl Pct {
    fn new(rng: &mut Rng) -> Self {
        let length = rng.one_of(&[8, 8, 16, 16, 32, 32, 64, 64, 128, 256, 512, 2048, 8192]);
        let count = rng.one_of(&[1, 1, 2, 2, 3, 4, 6]);
        Self {
            steps: 0,
            changes: (0..count).map(|_| rng.below(length)).collect(),
        }
    }
}

impl Strategy for Pct {
    fn pick(&mut self, _: &mut Rng, runners: &mut [&mut Runner], _: Option<usize>) -> usize {
        if self.changes.contains(&self.steps) {
            super::demote(runners, highest(runners));
        }
        self.steps += 1;
        highest(runners)
    }
}

/// Gives each step a priority of its own, so that any step is as likely to be held back for long as
/// any other: the basic form in Yuan, Yang and Gu, "Partial Order Aware Concurrency Sampling" (CAV
/// 2018). The full form compares addresses, which differ from run to run.
struct Pos;

impl Strategy for Pos {
    fn pick(&mut self, rng: &mut Rng, runners: &mut [&mut Runner], _: Option<usize>) -> usize {
        let chosen = highest(runners);
        runners[chosen].priority = Runner::draw_priority(rng);
        chosen
    }
}
