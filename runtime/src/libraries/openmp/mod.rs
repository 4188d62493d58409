//! gcc's OpenMP library, libgomp. `racewarden_services::openmp` has the state of its teams and tasks.
//!
//! It makes its own futex calls, so each wrapper that may block says what it waits for. No exception
//! may leave a region or a task.

pub(super) mod locks;
pub(super) mod tasks;
pub(super) mod teams;

use racewarden_detect::thread::Thread;
use racewarden_services::explore;
use racewarden_services::openmp::OpenMp;
use racewarden_services::wait::Wait;

use super::call::Wrapped;

/// The second is how Python's wheels rename it.
const SONAMES: [&str; 2] = ["libgomp.", "libgomp-"];

impl Wrapped {
    /// Takes a step of the thread's current task.
    fn openmp<R>(self, step: impl FnOnce(&mut OpenMp, &mut Thread) -> R) -> Option<R> {
        self.with_thread(|thread, _| {
            let (openmp, detector) = thread.openmp();
            step(openmp, detector)
        })
    }

    /// Runs `wait`, which waits for other threads of the team, and may execute tasks meanwhile.
    fn waits_for_team<R>(self, wait: impl FnOnce() -> R) -> R {
        explore::write_point();
        let barrier = self.openmp(|openmp, _| {
            openmp.count_idle(1);
            openmp.barrier()
        });
        let Some(barrier) = barrier.flatten() else {
            return self.in_frame(wait);
        };
        let result = self.blocks(Wait::Barrier(barrier), false, || self.in_frame(wait));
        self.openmp(|openmp, _| openmp.count_idle(-1));
        result
    }
}
