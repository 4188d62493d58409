//! Describes the schedule that led to a finding made under exploration.

use super::draft::Draft;
use crate::Stack;
use crate::names::file_name;
use crate::raw::{Oddity, RawEvent, RawSchedule, RawStore};

/// How many of a schedule's oddities a finding shows.
const ODDITIES_SHOWN: usize = 6;

impl Draft<'_> {
    /// Adds what the schedule did, as context and as notes.
    pub(super) fn schedule(&mut self, schedule: &RawSchedule) {
        // The stale loads inside a library's own locks and counters are seldom the cause.
        let (direct, indirect): (Vec<_>, Vec<_>) =
            schedule.oddities.iter().partition(|oddity| match oddity {
                Oddity::StaleLoad { load, .. } => is_direct(&self.stack("", load)),
                _ => true,
            });
        let has_direct_load = direct
            .iter()
            .any(|it| matches!(it, Oddity::StaleLoad { .. }));
        let indirect = indirect.into_iter().filter(|_| !has_direct_load);
        let oddities: Vec<_> = direct
            .into_iter()
            .chain(indirect)
            .take(ODDITIES_SHOWN)
            .collect();
        let left_out = (schedule.oddities.len() - oddities.len()) as u64;
        for oddity in oddities {
            let note = self.oddity(oddity);
            self.note(note);
        }
        if let count @ 1.. = left_out.saturating_add(schedule.earlier_oddities) {
            self.note(format!(
                "stale loads, spurious wake-ups and spurious failures that are not shown: {count}"
            ));
        }
        if schedule.held_up_micros > 0 {
            self.note(format!(
                "the schedule held up threads that could run for {:.3} ms in all, so that sleeps \
                 and timeouts ended first",
                schedule.held_up_micros as f64 / 1e3
            ));
        }
        self.note(format!("replay with `--replay {}`", schedule.token));
    }

    fn oddity(&mut self, oddity: &Oddity) -> String {
        match oddity {
            Oddity::StaleLoad {
                load,
                place,
                read,
                latest,
            } => {
                let load = self.whereabouts("stale load", load);
                let subject = self.place(place, "allocation").memory.subject();
                let read = self.store("store read", read);
                let latest = self.store("latest store", latest);
                format!("stale load of {subject} {load}: it read {read}, and not {latest}")
            }
            Oddity::SpuriousWake(wait) => {
                let wait = self.whereabouts("spurious wake-up", wait);
                format!("the wait {wait} ended spuriously")
            }
            Oddity::SpuriousFailure(exchange) => {
                let exchange = self.whereabouts("spurious failure", exchange);
                format!("the weak compare-exchange {exchange} failed spuriously")
            }
        }
    }

    fn store(&mut self, role: &str, store: &RawStore) -> String {
        match &store.event {
            Some(event) => format!("{}, stored {}", store.value, self.whereabouts(role, event)),
            None => format!("the initial {}", store.value),
        }
    }

    /// Adds a stack as context, and gives ``at queue.c:23 by thread `main` ``.
    pub(super) fn whereabouts(&mut self, role: &str, event: &RawEvent) -> String {
        let index = self.context(role, event);
        let stack = &self.stacks[index];
        let site = stack.site().and_then(|site| match (&site.file, site.line) {
            (Some(file), Some(line)) => Some(format!("at {}:{line} ", file_name(file))),
            _ => Some(format!("in `{}` ", site.function.as_ref()?)),
        });
        format!("{}by thread `{}`", site.unwrap_or_default(), stack.thread)
    }
}

/// Whether the user's own code makes the atomic operation, itself or through the atomic type.
fn is_direct(stack: &Stack) -> bool {
    let callee = stack.site_index().checked_sub(1);
    let function = callee.and_then(|index| stack.frames[index].function.as_ref());
    stack.site().is_some_and(|site| !site.library)
        && function.is_none_or(|function| function.contains("atomic"))
}
