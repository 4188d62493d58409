//! Steps from a stack frame to its caller's, by the call frame information in `.eh_frame`.

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, ParsedEhFrameHdr, Register, RegisterRule,
    UnwindContext, UnwindSection, X86_64,
};

use crate::elf::{Elf, Reader};

/// The registers that a call preserves, apart from the stack pointer.
const PRESERVED: [Register; 6] = [
    X86_64::RBX,
    X86_64::RBP,
    X86_64::R12,
    X86_64::R13,
    X86_64::R14,
    X86_64::R15,
];

const PAGE_BYTES: u64 = 4096;
/// How far a stack is searched for the end of a frame.
const LARGEST_FRAME: u64 = 8 << 20;

/// The process that is being reported on, when that is this one.
pub struct RunningProcess {
    /// Copies memory into the buffer, and tells whether all of it could be read.
    pub read: fn(u64, &mut [u8]) -> bool,
    /// rip, rsp, rbx, rbp and r12 to r15, in a function of this thread that has yet to return.
    pub registers: [u64; 8],
}

impl RunningProcess {
    pub(crate) fn word(&self, address: u64) -> Option<u64> {
        let mut bytes = [0; 8];
        (self.read)(address, &mut bytes).then(|| u64::from_le_bytes(bytes))
    }

    /// The words of a stack from `address` upwards, each with its own address.
    pub(crate) fn words_from(&self, address: u64) -> impl Iterator<Item = (u64, u64)> {
        let pages = address - address % PAGE_BYTES..address.saturating_add(LARGEST_FRAME);
        let words = pages.step_by(PAGE_BYTES as usize).map_while(|page| {
            let mut words = vec![[0; 8]; PAGE_BYTES as usize / 8];
            let is_mapped = (self.read)(page, words.as_flattened_mut());
            let words = words.into_iter().map(u64::from_le_bytes);
            is_mapped.then(|| words.zip((page..).step_by(8)))
        });
        words.flatten().skip_while(move |it| it.1 < address)
    }

    /// The function in which the registers were taken.
    pub(crate) fn innermost(&self) -> Activation {
        let [pc, stack, preserved @ ..] = self.registers;
        let mut activation = Activation::at(pc);
        activation.set(X86_64::RSP, Some(stack));
        for (register, value) in PRESERVED.into_iter().zip(preserved) {
            activation.set(register, Some(value));
        }
        activation
    }
}

/// A call in progress, with those of its registers that are known.
#[derive(Clone)]
pub struct Activation {
    /// An address in the instruction that it is at.
    pub pc: u64,
    registers: [Option<u64>; 16],
}

impl Activation {
    pub fn at(pc: u64) -> Self {
        let registers = [None; 16];
        Self { pc, registers }
    }

    pub fn get(&self, register: Register) -> Option<u64> {
        *self.registers.get(usize::from(register.0))?
    }

    pub fn stack_pointer(&self) -> Option<u64> {
        self.get(X86_64::RSP)
    }

    fn set(&mut self, register: Register, value: Option<u64>) {
        if let Some(slot) = self.registers.get_mut(usize::from(register.0)) {
            *slot = value;
        }
    }
}

/// The layout of a frame at one instruction.
pub struct Layout {
    /// The function's first address in its file.
    pub function: u64,
    /// The canonical frame address (CFA) is this register plus this offset.
    base: (Register, i64),
    saved: [Option<RegisterRule<usize>>; PRESERVED.len()],
    /// Whether there is no caller, as in `_start`.
    pub is_outermost: bool,
}

impl Layout {
    /// The CFA, which is the address just above the return address.
    pub fn frame_address(&self, activation: &Activation) -> Option<u64> {
        activation.get(self.base.0)?.checked_add_signed(self.base.1)
    }

    /// The activation at `pc` whose CFA is `frame_address`.
    pub fn activation(&self, pc: u64, frame_address: u64) -> Activation {
        let mut activation = Activation::at(pc);
        activation.set(self.base.0, frame_address.checked_sub_signed(self.base.1));
        activation
    }

    pub fn caller(&self, callee: &Activation, live: &RunningProcess) -> Option<Activation> {
        let frame_address = self.frame_address(callee).filter(|_| !self.is_outermost)?;
        let mut caller = Activation::at(live.word(frame_address.checked_sub(8)?)?.checked_sub(1)?);
        caller.set(X86_64::RSP, Some(frame_address));
        for (register, rule) in PRESERVED.into_iter().zip(&self.saved) {
            let value = match *rule {
                None | Some(RegisterRule::SameValue) => callee.get(register),
                Some(RegisterRule::Offset(offset)) => {
                    live.word(frame_address.wrapping_add_signed(offset))
                }
                Some(_) => None,
            };
            caller.set(register, value);
        }
        Some(caller)
    }
}

/// A module's call frame information.
pub struct CallFrames {
    bases: BaseAddresses,
    header: ParsedEhFrameHdr<Reader>,
    section: EhFrame<Reader>,
}

impl CallFrames {
    pub fn load(file: &Elf) -> Option<Self> {
        let bases = BaseAddresses::default()
            .set_eh_frame(file.section_address(".eh_frame")?)
            .set_eh_frame_hdr(file.section_address(".eh_frame_hdr")?);
        let header = EhFrameHdr::from(file.section(Some(".eh_frame_hdr")));
        Some(Self {
            header: header.parse(&bases, 8).ok()?,
            section: file.section(Some(".eh_frame")).into(),
            bases,
        })
    }

    /// Gives `None` for a frame that takes an expression to describe, such as a signal's.
    pub fn layout(&self, address: u64) -> Option<Layout> {
        let (section, bases, table) = (&self.section, &self.bases, self.header.table()?);
        let function = table.fde_for_address(section, bases, address, EhFrame::cie_from_offset);
        let (function, mut context) = (function.ok()?, UnwindContext::new());
        let row = (function.unwind_info_for_address(section, bases, &mut context, address)).ok()?;
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else {
            return None;
        };
        Some(Layout {
            function: function.initial_address(),
            base: (register, offset),
            saved: PRESERVED.map(|register| row.register(register)),
            is_outermost: match row.register(X86_64::RA) {
                Some(RegisterRule::Offset(-8)) => false,
                None | Some(RegisterRule::Undefined) => true,
                Some(_) => return None,
            },
        })
    }
}
