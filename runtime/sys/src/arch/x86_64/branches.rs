//! Direct calls and jumps in machine code, and the bridges that take them to a distant address.

use iced_x86::{Decoder, DecoderOptions, Instruction, OpKind};

/// The distance of a branch is its last four bytes, and counts from its end.
pub const DISTANCE_BYTES: usize = 4;

/// How far a branch reaches.
pub const REACH: usize = i32::MAX as usize;

pub const BRIDGE_BYTES: usize = 16;

/// What may be a `call`, `jmp` or conditional jump in `code`, which lies at `start`: the address of its
/// end, and its target. These bytes may just as well be parts of other instructions.
pub fn possible(code: &[u8], start: usize) -> impl Iterator<Item = (usize, usize)> {
    let windows = code.array_windows::<6>().enumerate();
    windows.filter_map(move |(index, &[first, second, ref distance @ ..])| {
        let end = start + index + 2 + DISTANCE_BYTES;
        let target = end.wrapping_add_signed(i32::from_le_bytes(*distance) as isize);
        (second & 0xfe == 0xe8 || first == 0x0f && second & 0xf0 == 0x80).then_some((end, target))
    })
}

/// Those that really are in `code`, which starts with an instruction and lies at `start`.
pub fn decoded(code: &[u8], start: usize) -> impl Iterator<Item = (usize, usize)> {
    let is_long_branch =
        |it: &Instruction| it.op0_kind() == OpKind::NearBranch64 && it.len() > DISTANCE_BYTES;
    (Decoder::with_ip(64, code, start as u64, DecoderOptions::NONE).into_iter())
        .take_while(|it| !it.is_invalid())
        .filter(is_long_branch)
        .map(|it| (it.next_ip() as usize, it.near_branch64() as usize))
}

/// Code that jumps to `target` from anywhere: `jmp [rip + 2]`, a trap, and the address.
pub fn bridge(target: usize) -> [u8; BRIDGE_BYTES] {
    let mut code = [0xff, 0x25, 2, 0, 0, 0, 0x0f, 0x0b, 0, 0, 0, 0, 0, 0, 0, 0];
    code[8..].copy_from_slice(&target.to_le_bytes());
    code
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_of_another_instruction_are_no_call() {
        // nop; sub ecx, 0x10; call +0x10; je -0x12
        let code = [
            0x90, 0x81, 0xe9, 0x10, 0, 0, 0, 0xe8, 0x10, 0, 0, 0, 0x0f, 0x84, 0xee, 0xff, 0xff,
            0xff,
        ];
        let all = [(0x107, 0x117), (0x10c, 0x11c), (0x112, 0x100)];
        assert_eq!(possible(&code, 0x100).collect::<Vec<_>>(), all);
        assert_eq!(decoded(&code, 0x100).collect::<Vec<_>>(), all[1..]);
    }
}
