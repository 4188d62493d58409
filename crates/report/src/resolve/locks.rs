//! Resolves the problems of locks, waits and threads.

use std::collections::BTreeSet;

use super::draft::Draft;
use crate::raw::{self, Misuse, RawEdge, RawEvent, RawHold, RawWait, RawWaiter};
use crate::raw::{RawStack, ThreadNumber};
use crate::{Edge, Finding, HeldLock, Kind, Object, Stack, Waiter, rust, source};

/// A message names the locks or threads of a cycle no longer than this.
const MOST_NAMES: usize = 4;

impl Draft<'_> {
    pub(super) fn inversion(mut self, raw: &[RawEdge]) -> Finding {
        // Such a writer holds nothing of the cycle, but the next reader cannot pass it.
        let is_queued = |edge: &RawEdge| edge.held == edge.wanted;
        for edge in raw {
            let wanted = self.event("lock", &by(edge.thread, &edge.wanted.taken_at));
            let held = match is_queued(edge) {
                true => wanted,
                false => self.event("earlier lock", &by(edge.thread, &edge.held.taken_at)),
            };
            self.edges.push(Edge { held, wanted });
        }
        let mut names = Vec::new();
        for (edge, Edge { held, wanted }) in raw.iter().zip(self.edges.clone()) {
            self.stacks[wanted].object = Some(Object::Lock(self.lock(&edge.wanted.lock)));
            if !is_queued(edge) {
                let first = self.lock(&edge.held.lock);
                names.push(first.place.global_name());
                self.stacks[wanted].locks = Some(vec![first.clone()]);
                self.stacks[held].object = Some(Object::Lock(first));
            }
        }
        let count = names.len();
        let locks = listed(names);
        let message = if count == 1 {
            let lock = locks.unwrap_or_else(|| "a lock".into());
            format!("{lock} is read-locked twice, which can deadlock behind a waiting writer")
        } else {
            let locks = locks.unwrap_or_else(|| format!("{count} locks"));
            let orders = if count == 2 {
                "in both orders"
            } else {
                "in a circular order"
            };
            let cause = if count < raw.len() {
                " behind a waiting writer"
            } else {
                ""
            };
            format!("{locks} are taken {orders}, which can deadlock{cause}")
        };
        self.finish(Kind::LockOrderInversion, message, None, None)
    }

    pub(super) fn deadlock(mut self, raw: &[RawWaiter], is_cycle: bool) -> Finding {
        self.add_waiters(raw);
        let threads = self.stacks.iter().take(raw.len());
        let names = listed(threads.map(|it| Some(format!("`{}`", it.thread))).collect());
        let message = match (is_cycle, raw.len(), names) {
            (true, 1, Some(name)) => format!("thread {name} waits for itself"),
            (true, _, Some(names)) => format!("threads {names} wait for each other"),
            (true, count, None) => format!("{count} threads wait for each other"),
            (false, ..) => "every thread is blocked, and nothing can wake one".into(),
        };
        Finding {
            cycle: is_cycle,
            ..self.finish(Kind::Deadlock, message, None, None)
        }
    }

    pub(super) fn snapshot(mut self, raw: &[RawWaiter]) -> Finding {
        self.add_waiters(raw);
        let message = "where each thread was at the time limit".into();
        self.finish(Kind::Snapshot, message, None, None)
    }

    /// The threads that are in the user's own code come first. libtest's main thread is no waiter, but has a
    /// stack, since fingerprints have always included that.
    fn add_waiters(&mut self, all: &[RawWaiter]) {
        let (mut raw, mut others, mut harness) = (Vec::new(), Vec::new(), Vec::new());
        for waiter in all {
            let unwound =
                (waiter.event.thread).and_then(|it| self.raw.live.unwound_events.get(&it));
            let frames = self.names.frames(unwound.unwrap_or(&waiter.event.stack));
            if frames.iter().any(|frame| !frame.library) {
                raw.push(waiter);
            } else if all.len() > 1 && waiter.blocked_by.is_empty() && rust::is_harness(&frames) {
                harness.push(waiter);
            } else {
                others.push(waiter);
            }
        }
        raw.extend(others);
        let shown = raw.len();
        raw.extend(harness);
        let mut contested = BTreeSet::new();
        let mut stacks = Vec::new();
        for waiter in &raw {
            let role = match &waiter.waits_for {
                RawWait::Nothing => "run",
                RawWait::Lock(lock) => {
                    contested.insert(lock.place.address);
                    "wait"
                }
                _ => "wait",
            };
            stacks.push(self.add_event(role, &waiter.event));
        }
        for (waiter, stack) in raw.iter().zip(stacks) {
            self.stacks[stack].object = self.awaited(&waiter.waits_for);
            if self.waiters.len() == shown {
                continue;
            }
            let holds = waiter.holds.iter();
            let mut holds: Vec<_> = holds.filter(|it| !self.is_libtests(&it.lock)).collect();
            holds.sort_by_key(|hold| !contested.contains(&hold.lock.place.address));
            let holds = holds
                .into_iter()
                .map(|it| self.hold(waiter.event.thread, it));
            let (holds, locks) = holds.unzip();
            self.stacks[stack].locks = Some(locks);
            for &thread in &waiter.blocked_by {
                self.thread(thread);
            }
            self.waiters.push(Waiter {
                stack,
                holds,
                blocked_by: waiter.blocked_by.clone(),
            });
        }
    }

    /// Adds where a lock was taken, as context, and gives that stack's index and the lock.
    fn hold(&mut self, thread: Option<ThreadNumber>, hold: &RawHold) -> (usize, HeldLock) {
        let lock = self.lock(&hold.lock);
        let stack = self.stack("earlier lock", &by(thread, &hold.taken_at));
        self.stacks.push(Stack {
            context: true,
            object: Some(Object::Lock(lock.clone())),
            source: stack.site().and_then(source::excerpt),
            ..stack
        });
        (self.stacks.len() - 1, lock)
    }

    fn awaited(&mut self, wait: &RawWait) -> Option<Object> {
        Some(match wait {
            RawWait::Lock(lock) => Object::Lock(self.lock(lock)),
            &RawWait::Join(thread) => {
                self.thread(thread);
                Object::Thread(thread)
            }
            RawWait::Condition(place) => Object::Condition(self.place(place, "allocation")),
            RawWait::Semaphore(place) => Object::Semaphore(self.place(place, "allocation")),
            RawWait::Barrier(place) => Object::Barrier(self.place(place, "allocation")),
            RawWait::Futex(place) => Object::Futex(self.place(place, "allocation")),
            RawWait::Nothing => return None,
        })
    }

    pub(super) fn misuse(
        mut self,
        misuse: Misuse,
        event: &RawEvent,
        lock: &raw::Place,
        related: Option<&RawEvent>,
    ) -> Finding {
        let (role, related_role) = match misuse {
            Misuse::UnlockNotHeld | Misuse::UnlockOtherThreads | Misuse::WrongUnlockMode => {
                ("unlock", "earlier lock")
            }
            Misuse::DestroyHeld => ("destroy", "earlier lock"),
            Misuse::FreeHeld => ("free", "earlier lock"),
            Misuse::WaitWithoutMutex => ("condition wait", "earlier lock"),
            Misuse::WaitWithTwoMutexes => ("condition wait", "earlier condition wait"),
            Misuse::EndedHolding => ("thread end", "earlier lock"),
            Misuse::LockWriteLocked | Misuse::LockDestroyed => ("lock", "earlier lock"),
            Misuse::HeldWhereForbidden => ("check", "earlier lock"),
        };
        // A thread that has returned from its function has no stack to lose.
        if misuse != Misuse::EndedHolding || !event.stack.is_empty() || related.is_none() {
            self.add_event(role, event);
        }
        if let Some(related) = related {
            self.event(related_role, related);
        }
        let place = self.place(lock, "lock allocation");
        let name = place.global_name().unwrap_or_else(|| "a lock".into());
        for stack in &mut self.stacks {
            if !stack.context && stack.role != "earlier condition wait" {
                let (place, shared) = (place.clone(), false);
                stack.object = Some(Object::Lock(HeldLock { place, shared }));
            }
        }
        let message = match misuse {
            Misuse::UnlockNotHeld => format!("unlock of {name} that is not locked"),
            Misuse::UnlockOtherThreads => format!("unlock of {name} that another thread holds"),
            Misuse::WrongUnlockMode => format!("unlock of {name} in the wrong mode"),
            Misuse::DestroyHeld => format!("{name} is destroyed while it is locked"),
            Misuse::FreeHeld => format!("{name} is freed while it is locked"),
            Misuse::WaitWithoutMutex => format!("wait on a condition with {name} not locked"),
            Misuse::WaitWithTwoMutexes => {
                format!("wait on a condition with {name}, while another wait uses a different lock")
            }
            Misuse::EndedHolding => format!("a thread ended while holding {name}"),
            Misuse::LockWriteLocked => format!("{name} is taken while it is locked for writing"),
            Misuse::LockDestroyed => format!("{name} is taken after it was destroyed"),
            Misuse::HeldWhereForbidden => format!("{name} is held where no lock may be"),
        };
        Finding {
            misuse: Some(misuse),
            ..self.finish(Kind::LockMisuse, message, None, None)
        }
    }

    pub(super) fn thread_leak(mut self, number: ThreadNumber) -> Finding {
        let name = self.thread(number);
        let known = self.raw.threads.iter().find(|it| it.number == number);
        if let Some(started) = known.and_then(|thread| thread.started.as_ref()) {
            self.threads[0].start = Some(self.event("thread start", started));
        }
        let message = format!("thread `{name}` ended, and was never joined or detached");
        self.finish(Kind::ThreadLeak, message, None, None)
    }
}

fn by(thread: Option<ThreadNumber>, stack: &RawStack) -> RawEvent {
    let stack = stack.clone();
    RawEvent { thread, stack }
}

/// `a, b and c`, if there are few and each has a name of its own.
fn listed(names: Vec<Option<String>>) -> Option<String> {
    let names: Vec<_> = names.into_iter().collect::<Option<_>>()?;
    if names.len() > MOST_NAMES || names.iter().collect::<BTreeSet<_>>().len() < names.len() {
        return None;
    }
    Some(match names.split_last()? {
        (only, []) => only.clone(),
        (last, rest) => format!("{} and {last}", rest.join(", ")),
    })
}
