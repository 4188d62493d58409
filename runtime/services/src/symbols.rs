//! What reading debug information needs: the modules, and a large stack.

use racewarden_symbolize::Module;
use racewarden_sys::arch::{PAGE_BYTES, frames};
use racewarden_sys::signals::with_signals_blocked;
use racewarden_sys::{pages, unloaded};

/// Every module, with an absolute path. Those that have been unloaded come last, the latest first.
pub fn modules() -> Vec<Module> {
    let convert = |racewarden_sys::modules::Module {
                       path,
                       bias,
                       start,
                       end,
                   }| Module {
        path,
        bias,
        start,
        end,
    };
    unloaded::all_modules().into_iter().map(convert).collect()
}

/// Reading debug information takes more stack than a thread need have. This one is mapped on first use.
pub struct LargeStack(Option<usize>);

impl LargeStack {
    const BYTES: usize = 16 << 20;

    pub const fn unmapped() -> Self {
        Self(None)
    }

    /// Runs `task` on this stack, with signals blocked.
    pub fn run(&mut self, task: impl FnOnce()) {
        self.0 = self.0.or_else(|| pages::reserve(Self::BYTES, PAGE_BYTES));
        let mut task = Some(task);
        let mut run = || task.take().map_or((), |task| task());
        with_signals_blocked(|| match self.0 {
            // SAFETY: the stack is borrowed, so nothing else runs on it, and no signal comes.
            Some(start) => unsafe { frames::on_stack((start + Self::BYTES) as *mut u8, run) },
            None => run(),
        });
    }
}

impl Drop for LargeStack {
    fn drop(&mut self) {
        if let Some(start) = self.0 {
            // SAFETY: the mapping is this value's, and no task is running on it.
            unsafe { pages::unmap(start..start + Self::BYTES) };
        }
    }
}
