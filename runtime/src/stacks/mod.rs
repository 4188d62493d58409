//! Call stacks: the live one of each thread, and those that must outlast its history.

mod calls;
mod depot;
mod via;

pub(crate) use calls::{CallMark, CallStack};
pub(crate) use depot::{DEPOT, DepotCache, StackId};
pub(crate) use via::Via;

/// Where the program called the runtime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Site {
    /// The call's return address.
    pub pc: usize,
    pub via: Via,
}

impl Site {
    /// A call of one of the compiler's hooks.
    #[inline(always)]
    pub(crate) fn hook(pc: usize) -> Self {
        Self { pc, via: Via::HOOK }
    }

    /// The site's frames, innermost first.
    pub(crate) fn frames(self) -> impl Iterator<Item = u64> {
        self.via
            .pc()
            .into_iter()
            .chain([self.pc])
            .map(|pc| pc as u64)
    }
}
