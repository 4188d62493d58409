//! Modes that most runs do not use.

use std::sync::atomic::{AtomicBool, Ordering};

/// While it is off, testing it is one load and a branch that is not taken.
pub(crate) struct Switch(AtomicBool);

impl Switch {
    pub(crate) const fn off() -> Self {
        Self(AtomicBool::new(false))
    }

    #[inline(always)]
    pub(crate) fn is_on(&self) -> bool {
        let is_on = self.0.load(Ordering::Relaxed);
        if is_on {
            std::hint::cold_path();
        }
        is_on
    }

    pub(crate) fn set(&self, is_on: bool) {
        self.0.store(is_on, Ordering::Relaxed);
    }
}
