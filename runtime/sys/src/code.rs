//! A loaded module's machine code, and what that refers to.

use std::ops::Range;

use crate::arch::instructions::{self, Reference};
use crate::modules::Loaded;

impl<'a> Loaded<'a> {
    /// What the file gives of each segment of this type that has all these flags.
    fn segments(&self, kind: u32, flags: u32) -> impl Iterator<Item = Range<usize>> + use<'a> {
        let (bias, headers) = (self.bias, self.headers.iter());
        let chosen = headers.filter(move |it| it.p_type == kind && it.p_flags & flags == flags);
        chosen.map(move |header| {
            let start = bias.wrapping_add(header.p_vaddr as usize);
            start..start + header.p_filesz as usize
        })
    }

    fn constants(&self, kind: u32, flags: u32) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        // SAFETY: the callers name segments that are mapped, readable and never written.
        let bytes =
            |it: Range<usize>| unsafe { std::slice::from_raw_parts(it.start as _, it.len()) };
        self.segments(kind, flags | libc::PF_R).map(bytes)
    }

    /// Its executable segments.
    pub fn code(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.constants(libc::PT_LOAD, libc::PF_X)
    }

    /// The code from `address` to the end of its segment.
    fn code_from(&self, address: usize) -> Option<&'a [u8]> {
        (self.code()).find_map(|code| code.get(address.checked_sub(code.as_ptr() as usize)?..))
    }

    /// Its `.eh_frame_hdr`, and the segment that holds that and `.eh_frame`.
    pub fn call_frame_information(&self) -> Option<(&'a [u8], &'a [u8])> {
        let header = self.constants(libc::PT_GNU_EH_FRAME, 0).next()?;
        let holds = |it: &&[u8]| it.as_ptr_range().contains(&header.as_ptr());
        Some((header, self.constants(libc::PT_LOAD, 0).find(holds)?))
    }

    /// The function that holds `pc`, and any padding after it. See ".eh_frame_hdr" in the Linux
    /// Standard Base, whose table lists where each function starts.
    pub fn function_at(&self, pc: usize) -> Option<&'a [u8]> {
        /// The version, and the encodings that all linkers use.
        const USUAL: &[u8] = &[1, 0x1b, 0x03, 0x3b];
        let header = self.constants(libc::PT_GNU_EH_FRAME, 0).next()?;
        let (count, table) = header.strip_prefix(USUAL)?.get(4..)?.split_first_chunk()?;
        let table = table
            .as_chunks()
            .0
            .get(..u32::from_le_bytes(*count) as usize)?;
        let start = |&[a, b, c, d, ..]: &[u8; 8]| {
            (header.as_ptr() as usize)
                .wrapping_add_signed(i32::from_le_bytes([a, b, c, d]) as isize)
        };
        let next = table.partition_point(|entry| start(entry) <= pc);
        let first = start(table.get(next.checked_sub(1)?)?);
        let code = self.code_from(first)?;
        let len = (table.get(next)).map_or(code.len(), |it| code.len().min(start(it) - first));
        (pc < first + len).then(|| &code[..len])
    }

    /// The word at `address`, if that lies in a writable segment of this type.
    fn word(&self, kind: u32, address: usize) -> Option<usize> {
        let flags = if kind == libc::PT_LOAD { libc::PF_W } else { 0 };
        let holds =
            |it: Range<usize>| it.contains(&address) && it.end - address >= size_of::<usize>();
        (address.is_multiple_of(align_of::<usize>()) && self.segments(kind, flags).any(holds))
            // SAFETY: the word is aligned and mapped, and any value will do.
            .then(|| unsafe { (address as *const usize).read_volatile() })
    }

    /// The addresses that `function` of this module may call directly or through the loader's tables.
    /// A lazy binding that has never been used leads nowhere else than the module itself.
    pub fn callees(&self, function: &[u8]) -> impl Iterator<Item = usize> {
        instructions::references(function).filter_map(|reference| match reference {
            Reference::Branch(address) => {
                match instructions::linkage_slot(self.code_from(address)?) {
                    Some(slot) => self.word(libc::PT_LOAD, slot),
                    None => Some(address),
                }
            }
            Reference::BranchThrough(slot) => self.word(libc::PT_LOAD, slot),
            Reference::Load(slot) => self.word(libc::PT_GNU_RELRO, slot),
            Reference::Address(_) => None,
        })
    }

    /// The addresses that it takes without asking the loader, sorted.
    pub fn private_addresses(&self) -> Vec<usize> {
        let in_code = self.code().flat_map(instructions::references);
        let in_code = in_code.filter_map(|reference| match reference {
            Reference::Address(address) => Some(address),
            _ => None,
        });
        let mut addresses: Vec<_> = in_code.chain(self.relative_values()).collect();
        addresses.sort_unstable();
        addresses
    }
}
