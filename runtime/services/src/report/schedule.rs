//! Findings under exploration, and the end of a schedule that is cut short.

use racewarden_report::raw::{Oddity, Problem, RawEvent, RawSchedule, RawStore};
use racewarden_sys::fatal::UNCHECKED_STATUS;
use racewarden_sys::os;

use super::builder::{self, Builder, report_once_in_process};
use crate::scheduler::trail::{self, Event, Value, WeakEvent};
use crate::sink::{FINDINGS_STATUS, SINK};

/// The first half of the key of a failure.
const FAILURE: u64 = u64::from_le_bytes(*b"failure!");

#[cold]
pub(crate) fn program_failure(cause: String, event: Option<Event>, other_panics: &[Event]) {
    let pid = os::process_id();
    report_once_in_process([FAILURE, pid as u64], |builder| Problem::ProgramFailure {
        cause,
        event: event.map(|event| recall(builder, event)),
        other_panics: other_panics.iter().map(|&it| recall(builder, it)).collect(),
    });
}

/// Ends a process whose schedule has reached the step limit.
#[cold]
pub(crate) fn cut_short() -> ! {
    super::finish_lock_order();
    super::give_warnings();
    let mut sink = SINK.lock();
    sink.cut_short();
    let has_failed = sink.conclude();
    os::exit(if has_failed {
        FINDINGS_STATUS
    } else {
        UNCHECKED_STATUS
    })
}

/// Adds the schedule to `problem`, if one is being followed.
pub(super) fn explored(builder: &mut Builder, problem: Problem) -> Problem {
    let is_finding = !matches!(problem, Problem::Snapshot { .. });
    let Some((token, trail)) = trail::so_far().filter(|_| is_finding) else {
        return problem;
    };
    let schedule = RawSchedule {
        token: token.to_string(),
        oddities: trail
            .oddities
            .iter()
            .map(|&odd| oddity(builder, odd))
            .collect(),
        earlier_oddities: trail.dropped,
        held_up_micros: trail.held_up_micros(),
    };
    let problem = Box::new(problem);
    Problem::Explored { problem, schedule }
}

fn recall(builder: &mut Builder, event: Event) -> RawEvent {
    builder::event(builder, event.thread, event.stack)
}

fn oddity(builder: &mut Builder, odd: WeakEvent) -> Oddity {
    match odd {
        WeakEvent::Load {
            load,
            address,
            read,
            latest,
        } => Oddity::StaleLoad {
            load: recall(builder, load),
            place: Box::new(builder.place(address as u64)),
            read: store(builder, read),
            latest: store(builder, latest),
        },
        WeakEvent::Wake(event) => Oddity::SpuriousWake(recall(builder, event)),
        WeakEvent::Failure(event) => Oddity::SpuriousFailure(recall(builder, event)),
    }
}

/// The value's type is not known. A large one is likelier to be an address or bits than a count.
fn store(builder: &mut Builder, Value { bits, store }: Value) -> RawStore {
    RawStore {
        value: match bits {
            ..0x100_0000 => bits.to_string(),
            _ => format!("{bits:#x}"),
        },
        event: store.map(|event| recall(builder, event)),
    }
}
