//! The latest atomic operations, fences and locks of all threads, which may explain a race.

use std::collections::VecDeque;

use racewarden_engine::ThreadState;
use racewarden_engine::causes::{Operation, Race, Step};
use racewarden_engine::time::Epoch;
use racewarden_recording::Event;
use racewarden_report::raw::{Clues, RawEvent};

const MOST_STEPS: usize = 1 << 15;
/// How many threads besides the racing two are searched.
const OTHER_THREADS: usize = 16;

/// Oldest first. The place of each is its thread and its `at`.
#[derive(Default)]
pub(super) struct Steps(VecDeque<Step<(u32, u32)>>);

impl Steps {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Notes that `event`, which its thread makes in `epoch`, is an `operation`.
    pub(super) fn note(&mut self, event: &Event, operation: Operation, epoch: Epoch) {
        let rank = self.0.back().map_or(1, |last| last.rank + 1);
        if self.0.len() == MOST_STEPS {
            self.0.pop_front();
        }
        let (address, place) = (event.target as usize, (event.thread, event.at));
        self.0.push_back(Step {
            operation,
            address,
            epoch,
            rank,
            place,
        });
    }

    /// What may explain a race between an access of the `earlier` epoch and the last one of the `later` thread.
    /// Every write to an atomic ends an epoch, so those of the same epoch came after the access.
    pub(super) fn clues(&self, earlier: Epoch, later: &ThreadState<u32>) -> Clues {
        let mut ids = vec![earlier.thread(), later.epoch().thread()];
        let mut threads = vec![Vec::new(); 2];
        for step in self.0.iter().rev() {
            let id = step.epoch.thread();
            let position = ids.iter().position(|&it| it == id).unwrap_or(ids.len());
            if position == ids.len() && position < 2 + OTHER_THREADS {
                ids.push(id);
                threads.push(Vec::new());
            }
            if position < ids.len() && (position != 0 || step.epoch >= earlier) {
                threads[position].push(*step);
            }
        }
        threads.iter_mut().for_each(|steps| steps.reverse());
        let race = Race {
            threads: &threads,
            clocks: later.clocks(),
            has_changed: &|_| false,
        };
        Clues::of(
            &race,
            |_,
             &Step {
                 place: (thread, at),
                 ..
             }| RawEvent {
                thread: Some(thread.into()),
                stack: vec![at.into()],
            },
        )
    }
}
