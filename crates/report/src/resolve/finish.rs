//! Completes a draft with what every finding has: the schedule, thread starts and the fingerprint.

use super::draft::Draft;
use crate::{Finding, Kind, Place, fingerprint};

impl Draft<'_> {
    /// Adds the start of each thread mentioned so far. Their creators are listed, but not followed.
    fn thread_starts(&mut self) {
        for index in 0..self.threads.len() {
            let number = self.threads[index].number;
            let known = self.raw.threads.iter().find(|it| it.number == number);
            if let Some(started) = known.and_then(|thread| thread.started.as_ref())
                && self.threads[index].start.is_none()
            {
                self.threads[index].start = Some(self.context("thread start", started));
            }
        }
    }

    pub(super) fn finish(
        mut self,
        kind: Kind,
        message: String,
        place: Option<Place>,
        size: Option<u64>,
    ) -> Finding {
        if let Some(schedule) = self.schedule {
            self.schedule(schedule);
        }
        self.thread_starts();
        let mut finding = Finding {
            kind,
            fingerprint: String::new(),
            former_fingerprint: None,
            message,
            stacks: self.stacks,
            threads: self.threads,
            variable: place.as_ref().and_then(Place::name).cloned(),
            place,
            access_size: size,
            edges: self.edges,
            waiters: self.waiters,
            cycle: false,
            misuse: None,
            test: None,
            tests: Vec::new(),
            command: Vec::new(),
            reruns: Vec::new(),
            stopped_tests: false,
            replay: self.schedule.map(|it| it.token.clone()),
            cause: None,
            notes: self.notes,
            count: 1,
            repeats: Vec::new(),
            omitted_repeats: None,
        };
        crate::rust::name_test(&mut finding, self.raw, |stack| self.names.frames(stack));
        finding.fingerprint = fingerprint::of(&finding);
        finding.former_fingerprint = fingerprint::former(&finding);
        finding
    }
}
