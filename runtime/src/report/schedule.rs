//! Findings under exploration, and the end of a schedule that is cut short.

use racewarden_report::raw::{Oddity, Problem, RawEvent, RawSchedule, RawStore};

use super::OUTLET;
use super::facts::{Facts, report_once};
use crate::explore::{self, Event, Odd, Value};

/// The first half of the key of a failure.
const FAILURE: u64 = u64::from_le_bytes(*b"failure!");

#[cold]
pub(crate) fn program_failure(cause: String, event: Option<Event>, other_panics: &[Event]) {
    let pid = rustix::process::getpid().as_raw_nonzero().get();
    report_once([FAILURE, pid as u64], |facts| Problem::ProgramFailure {
        cause,
        event: event.map(|event| facts.recall(event)),
        other_panics: other_panics.iter().map(|&it| facts.recall(it)).collect(),
    });
}

/// Ends a process whose schedule has reached the step limit. Called by a busy thread.
#[cold]
pub(crate) fn cut_short() -> ! {
    crate::locks::finish();
    super::give_warnings();
    let mut outlet = OUTLET.lock();
    outlet.cut_short();
    let has_failed = outlet.conclude();
    crate::sys::exit(if has_failed {
        super::FINDINGS_STATUS
    } else {
        super::UNCHECKED_STATUS
    })
}

impl Facts {
    /// Adds the schedule to `problem`, if one is being followed.
    pub(super) fn explored(&mut self, problem: Problem) -> Problem {
        let is_finding = !matches!(problem, Problem::Snapshot { .. });
        let Some((token, trail)) = explore::so_far().filter(|_| is_finding) else {
            return problem;
        };
        let schedule = RawSchedule {
            token: token.to_string(),
            oddities: trail.oddities.iter().map(|&odd| self.oddity(odd)).collect(),
            earlier_oddities: trail.dropped,
            held_up_micros: trail.held_up_micros(),
        };
        let problem = Box::new(problem);
        Problem::Explored { problem, schedule }
    }

    fn recall(&mut self, event: Event) -> RawEvent {
        self.event(event.thread, event.stack)
    }

    fn oddity(&mut self, odd: Odd) -> Oddity {
        match odd {
            Odd::Load {
                load,
                address,
                read,
                latest,
            } => Oddity::StaleLoad {
                load: self.recall(load),
                place: Box::new(self.place(address)),
                read: self.store(read),
                latest: self.store(latest),
            },
            Odd::Wake(event) => Oddity::SpuriousWake(self.recall(event)),
            Odd::Failure(event) => Oddity::SpuriousFailure(self.recall(event)),
        }
    }

    /// The value's type is not known. A large one is likelier to be an address or bits than a count.
    fn store(&mut self, Value { bits, store }: Value) -> RawStore {
        RawStore {
            value: match bits {
                ..0x100_0000 => bits.to_string(),
                _ => format!("{bits:#x}"),
            },
            event: store.map(|event| self.recall(event)),
        }
    }
}
