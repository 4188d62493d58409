//! Steps from a frame to its caller's, by the call frame information of a loaded x86-64 module.

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, LittleEndian, Register, RegisterRule,
    UnwindContext, UnwindContextStorage, UnwindSection, UnwindTableRow, X86_64,
};

/// The registers that finding a caller takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// An address just after an instruction of the frame's function.
    pub pc: u64,
    /// The stack pointer.
    pub sp: u64,
    /// The frame pointer, or whatever else is in that register.
    pub fp: u64,
}

/// gimli's default has room for the registers of every processor, which is too much for a small stack.
struct Storage;

impl UnwindContextStorage<usize> for Storage {
    type Rules = [(Register, RegisterRule<usize>); 16];
    type Stack = [UnwindTableRow<usize, Self>; 4];
}

impl Position {
    /// The caller's position, unless the rules here are missing or need other registers.
    ///
    /// `header` is the module's `.eh_frame_hdr` and `segment` the segment that holds it, both where the
    /// loader has put them. `read` gives a word of the stack.
    pub fn caller(
        self,
        header: &[u8],
        segment: &[u8],
        read: impl Fn(u64) -> Option<u64>,
    ) -> Option<Self> {
        let bases = BaseAddresses::default().set_eh_frame_hdr(header.as_ptr() as u64);
        let header = EhFrameHdr::new(header, LittleEndian)
            .parse(&bases, 8)
            .ok()?;
        let start = header.eh_frame_ptr().direct().ok()?;
        let entries = segment.get(start.checked_sub(segment.as_ptr() as u64)? as usize..)?;
        let (entries, bases) = (
            EhFrame::new(entries, LittleEndian),
            bases.set_eh_frame(start),
        );
        let mut context = UnwindContext::<usize, Storage>::new_in();
        let row = (header.table()?)
            .unwind_info_for_address(
                &entries,
                &bases,
                &mut context,
                self.pc.checked_sub(1)?,
                EhFrame::cie_from_offset,
            )
            .ok()?;
        let sp = match *row.cfa() {
            CfaRule::RegisterAndOffset { register, offset } => match register {
                X86_64::RSP => self.sp.checked_add_signed(offset)?,
                X86_64::RBP => self.fp.checked_add_signed(offset)?,
                _ => return None,
            },
            CfaRule::Expression(_) => return None,
        };
        let saved = |rule| match rule {
            Some(RegisterRule::Offset(offset)) => {
                read(sp.checked_add_signed(offset).filter(|&it| it >= self.sp)?)
            }
            _ => None,
        };
        Some(Self {
            pc: saved(row.register(X86_64::RA))?,
            sp,
            fp: saved(row.register(X86_64::RBP)).unwrap_or(self.fp),
        })
    }
}
