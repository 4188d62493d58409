//! Makes a failing program small enough to read.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::harness::{Check, Disagreement, Harness};
use crate::machine::Machine;
use crate::program::{Program, Step};

/// Leaves out ever shorter runs of steps, for as long as the same check fails and `patience` lasts.
/// The steps that depended on those go with them.
pub fn shrink(
    harness: &Harness,
    mut program: Program,
    mut disagreement: Disagreement,
    patience: Duration,
) -> Result<(Program, Disagreement)> {
    let deadline = Instant::now() + patience;
    let checks: &[Check] = match disagreement.check {
        Check::Live => &[Check::Live],
        Check::Recorded => &[Check::Recorded],
        Check::Analysis => &[Check::Recorded, Check::Analysis],
    };
    let mut length = program.lines.len().div_ceil(2);
    loop {
        let before = program.lines.len();
        // From the end, since nothing depends on the last steps.
        let mut end = before;
        while end > 0 && Instant::now() < deadline {
            let start = end.saturating_sub(length);
            let mut steps: Vec<Step> = program.lines.iter().map(|line| line.step).collect();
            steps.drain(start..end);
            let (smaller, faults) = Machine::run(steps).finish();
            if let Some(still) = harness.compare(&smaller, &faults, checks)? {
                (program, disagreement) = (smaller, still);
            }
            end = start;
        }
        if length == 1 && program.lines.len() == before {
            return Ok((program, disagreement));
        }
        length = length.min(program.lines.len()).div_ceil(2).max(1);
    }
}
