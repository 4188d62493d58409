//! A short name for an interceptor, so that it costs a stack no extra word.

use crate::arch::stubs::STUB_BYTES;

unsafe extern "C" {
    /// Any one stub serves as the origin for the others.
    safe fn __interceptor_malloc();
}

/// The interceptor that the program called, if any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Via(pub u16);

impl Via {
    pub(crate) const HOOK: Self = Self(0);
    pub(crate) const BITS: u32 = 12;

    #[inline(always)]
    fn origin() -> usize {
        __interceptor_malloc as *const () as usize - (STUB_BYTES << (Self::BITS - 1))
    }

    #[inline(always)]
    pub(crate) fn stub(stub: extern "C" fn()) -> Self {
        Self(((stub as usize - Self::origin()) / STUB_BYTES) as u16)
    }

    /// An address that reads as a return address inside the stub.
    pub(super) fn pc(self) -> Option<usize> {
        (self != Self::HOOK).then(|| Self::origin() + usize::from(self.0) * STUB_BYTES + 1)
    }
}
