//! Looks for a few instructions in machine code, without decoding it.
//!
//! Every offset is tried, so a match may be part of something else. Callers only believe one whose
//! operand is an address that they know.

/// An address that code refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reference {
    /// It calls or jumps there.
    Branch(usize),
    /// It calls or jumps through the word there.
    BranchThrough(usize),
    /// It loads the word there.
    Load(usize),
    /// It takes the address.
    Address(usize),
}

/// What `code` may refer to, relative to where it lies.
pub fn references(code: &[u8]) -> impl Iterator<Item = Reference> {
    (0..code.len()).filter_map(|offset| {
        let rest = &code[offset..];
        let is_relative = |operands: u8| operands & 0xc7 == 0x05;
        let (kind, length): (fn(usize) -> Reference, usize) = match *rest {
            [0xe8 | 0xe9, ..] => (Reference::Branch, 1),
            [0xff, 0x15 | 0x25, ..] => (Reference::BranchThrough, 2),
            [0x48 | 0x4c, 0x8b, operands, ..] if is_relative(operands) => (Reference::Load, 3),
            [0x48 | 0x4c, 0x8d, operands, ..] if is_relative(operands) => (Reference::Address, 3),
            _ => return None,
        };
        let distance = i32::from_le_bytes(*rest[length..].first_chunk()?);
        let end = rest.as_ptr() as usize + length + size_of::<i32>();
        Some(kind(end.wrapping_add_signed(distance as isize)))
    })
}

/// The word that `code` jumps through, if it starts with an entry of a procedure linkage table.
pub fn linkage_slot(code: &[u8]) -> Option<usize> {
    const ENDBR64: &[u8] = &[0xf3, 0x0f, 0x1e, 0xfa];
    const BND: &[u8] = &[0xf2];
    let code = code.strip_prefix(ENDBR64).unwrap_or(code);
    let code = code.strip_prefix(BND).unwrap_or(code);
    match references(code.get(..6).filter(|it| it.starts_with(&[0xff, 0x25]))?).next()? {
        Reference::BranchThrough(slot) => Some(slot),
        _ => None,
    }
}

/// Whether `code` has a locked compare-and-exchange or exchange-and-add. The encodings of the other
/// atomic instructions are too short to be told from operands.
pub fn has_atomics(code: &[u8]) -> bool {
    code.windows(5).any(|bytes| match *bytes {
        [0xf0, 0x40..=0x4f, 0x0f, opcode, operands] | [0xf0, 0x0f, opcode, operands, _] => {
            matches!(opcode, 0xb0 | 0xb1 | 0xc0 | 0xc1) && operands < 0xc0
        }
        _ => false,
    })
}

/// A jump to `to`, to be put at `from`. `None` if that is too far.
pub fn jump(from: usize, to: usize) -> Option<[u8; 5]> {
    let [a, b, c, d] = i32::try_from(to.wrapping_sub(from + 5) as isize)
        .ok()?
        .to_le_bytes();
    Some([0xe9, a, b, c, d])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn operands_are_relative_to_the_end_of_their_instruction() {
        // call .+0x15; lea rdi, [rip + 2]; endbr64; jmp [rip + 1]
        let code = *b"\xe8\x10\0\0\0\x48\x8d\x3d\x02\0\0\0\xf3\x0f\x1e\xfa\xff\x25\x01\0\0\0";
        let start = code.as_ptr() as usize;
        let found: Vec<_> = references(&code[..12]).collect();
        assert_eq!(
            found,
            [
                Reference::Branch(start + 21),
                Reference::Address(start + 14)
            ]
        );
        assert_eq!(linkage_slot(&code[12..]), Some(start + 23));
        assert_eq!(linkage_slot(&code), None);
    }

    #[test]
    fn a_displacement_is_not_taken_for_a_lock_prefix() {
        // lock xadd [rdi], rax
        assert!(has_atomics(b"\xf0\x48\x0f\xc1\x07"));
        // mov rax, [rbp - 16]; movzx eax, byte ptr [rax]
        assert!(!has_atomics(b"\x48\x8b\x45\xf0\x0f\xb6\x00\xc3"));
    }
}
