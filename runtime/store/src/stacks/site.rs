//! Where the program called the runtime.

use racewarden_sys::arch::stubs::{STUB_BYTES, anchor};

/// A short name for the interceptor that the program called, so that it costs a stack no extra word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterceptorId(pub(crate) u16);

impl InterceptorId {
    /// The program called a hook, and no interceptor.
    pub const HOOK: Self = Self(0);
    pub(crate) const BITS: u32 = 12;

    #[inline(always)]
    fn origin() -> usize {
        anchor() - (STUB_BYTES << (Self::BITS - 1))
    }

    #[inline(always)]
    pub fn of_stub(stub: extern "C" fn()) -> Self {
        Self(((stub as usize - Self::origin()) / STUB_BYTES) as u16)
    }

    /// An address that reads as a return address inside the stub.
    fn pc(self) -> Option<usize> {
        (self != Self::HOOK).then(|| Self::origin() + usize::from(self.0) * STUB_BYTES + 1)
    }
}

/// A call of a hook or an interceptor. It is two integers, so that it is passed in registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Site {
    /// The call's return address.
    pub pc: usize,
    /// The interceptor's id, and `UNCHECKED`.
    bits: u16,
}

impl Site {
    const UNCHECKED: u16 = 1 << InterceptorId::BITS;

    #[inline(always)]
    pub fn new(pc: usize, interceptor: InterceptorId) -> Self {
        Self {
            pc,
            bits: interceptor.0,
        }
    }

    /// A call of one of the compiler's hooks.
    #[inline(always)]
    pub fn hook(pc: usize) -> Self {
        Self::new(pc, InterceptorId::HOOK)
    }

    #[inline(always)]
    pub fn interceptor(self) -> InterceptorId {
        InterceptorId(self.bits & !Self::UNCHECKED)
    }

    /// This call, marked as one whose memory accesses go unchecked.
    #[must_use]
    pub fn unchecked(self) -> Self {
        Self {
            bits: self.bits | Self::UNCHECKED,
            ..self
        }
    }

    #[inline(always)]
    pub fn is_unchecked(self) -> bool {
        self.bits & Self::UNCHECKED != 0
    }

    /// The site's frames, innermost first.
    pub fn frames(self) -> impl Iterator<Item = u64> {
        self.interceptor()
            .pc()
            .into_iter()
            .chain([self.pc])
            .map(|pc| pc as u64)
    }
}
