//! Condition variables of the C library, and the mutexes that go with them.

use racewarden_report::raw::Misuse;

use super::Holder;
use crate::report;
use crate::shadow::{Clocks, Object};
use crate::stacks::Site;
use crate::thread::Thread;

/// A wait that no signal has ended. POSIX ties the condition to its mutex for that long.
#[derive(Clone, Copy)]
pub(crate) struct Binding {
    mutex: usize,
    waiter: Holder,
}

impl Thread {
    /// The thread is about to wait. Tells whether it gives up the mutex, which it does not if it
    /// does not hold it and `checks_owner`.
    pub(crate) fn starts_waiting(
        &mut self,
        site: Site,
        condition: usize,
        mutex: usize,
        checks_owner: bool,
    ) -> bool {
        self.uses(site, condition);
        if !self.holds_lock(mutex) {
            if !checks_owner {
                report::misuse(self, Some(site), Misuse::WaitWithoutMutex, mutex, None);
            }
            return !checks_owner;
        }
        let waiter = Holder {
            thread: self.identity.number,
            stack: self.stack_id(site),
        };
        let binding = Clocks::Condition(Binding { mutex, waiter });
        let earlier = std::mem::replace(
            &mut Object::lock(condition, &mut self.shadow).clocks,
            binding,
        );
        if let Clocks::Condition(other) = earlier
            && other.mutex != mutex
        {
            report::misuse(
                self,
                Some(site),
                Misuse::WaitWithTwoMutexes,
                mutex,
                Some(other.waiter),
            );
        }
        self.make_monitor(mutex);
        self.unlocking(site, mutex, || false);
        true
    }

    /// The thread's wait is over. The condition may have been destroyed since.
    pub(crate) fn stops_waiting(&mut self, condition: usize) {
        let number = self.identity.number;
        unbind(condition, |binding| { binding.waiter.thread } == number);
    }

    /// The thread is about to wake one waiter or all.
    pub(crate) fn signals(&mut self, site: Site, condition: usize) {
        self.uses(site, condition);
        unbind(condition, |_| true);
        self.notifies();
    }
}

fn unbind(condition: usize, applies: impl FnOnce(&Binding) -> bool) {
    if let Some(mut object) = Object::existing(condition)
        && let Clocks::Condition(binding) = &object.clocks
        && applies(binding)
    {
        object.clocks = Clocks::Unused;
    }
}
