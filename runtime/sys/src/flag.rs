//! Modes that most runs do not use.

use std::sync::atomic::{AtomicBool, Ordering};

/// While it is off, testing it is one load and a branch that is not taken.
pub struct Flag(AtomicBool);

impl Flag {
    pub const fn off() -> Self {
        Self(AtomicBool::new(false))
    }

    #[inline(always)]
    pub fn is_on(&self) -> bool {
        let is_on = self.0.load(Ordering::Relaxed);
        if is_on {
            std::hint::cold_path();
        }
        is_on
    }

    pub fn set(&self, is_on: bool) {
        self.0.store(is_on, Ordering::Relaxed);
    }
}
