//! Exit codes.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use racewarden_gate::Verdict;
use racewarden_report::results::{Incomplete, Results};

/// Bad usage, unreadable input, or nothing was checked.
pub const UNUSABLE: u8 = 2;

/// At least one finding that fails.
pub const FINDINGS: u8 = 66;

/// The time limit stopped the run, with no finding that fails.
pub const TIMED_OUT: u8 = 124;

/// The code for a run. `status` is the command's, if it ran.
pub fn of_run(results: &Results, verdict: &Verdict, status: Option<ExitStatus>) -> u8 {
    let unchecked = results.stats.processes == 0
        || verdict.hides_deadlock
        || matches!(
            results.incomplete,
            Some(
                Incomplete::Failed
                    | Incomplete::Deadlocked
                    | Incomplete::CutShort
                    | Incomplete::NothingChecked
            )
        );
    match status {
        _ if verdict.failing > 0 => FINDINGS,
        _ if results.incomplete == Some(Incomplete::TimedOut) => TIMED_OUT,
        Some(status) if !unchecked => as_shell_reports(status),
        _ => UNUSABLE,
    }
}

/// The exit code, or 128 + the signal.
pub fn as_shell_reports(status: ExitStatus) -> u8 {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| code.try_into().ok())
        .unwrap_or(UNUSABLE)
}

#[cfg(test)]
mod tests {
    use racewarden_report::results::Stats;

    use super::*;

    fn clean(processes: u64) -> Results {
        Results::new(
            Vec::new(),
            Vec::new(),
            Stats {
                processes,
                ..Stats::default()
            },
        )
    }

    fn of_run(results: &Results, status: Option<ExitStatus>) -> u8 {
        super::of_run(results, &Verdict::default(), status)
    }

    fn exited(code: i32) -> Option<ExitStatus> {
        Some(ExitStatus::from_raw(code << 8))
    }

    #[test]
    fn a_clean_run_keeps_the_programs_status() {
        assert_eq!(of_run(&clean(1), exited(0)), 0);
        assert_eq!(of_run(&clean(1), exited(7)), 7);
        assert_eq!(
            of_run(&clean(1), Some(ExitStatus::from_raw(libc::SIGKILL))),
            137
        );
    }

    #[test]
    fn a_run_that_may_have_missed_findings_does_not_pass() {
        assert_eq!(of_run(&clean(0), exited(0)), UNUSABLE);
        assert_eq!(of_run(&clean(1), None), UNUSABLE);
        let mut damaged = clean(1);
        damaged.mark_incomplete(Incomplete::Failed);
        assert_eq!(of_run(&damaged, exited(0)), UNUSABLE);
    }
}
