//! The hit test: the primary cells already subsume the access.
//!
//! This is `Cell::subsumes` in two instructions, which the access hooks have in assembly:
//! `slot | (bytes ^ IGNORED) == pattern`. The `or` sets every bit that does not matter, so one
//! comparison checks the thread, the timestamp, the bytes and that the cell is not atomic. An access that
//! leaves its word shifts a byte into the atomic bit, and so never hits.

use racewarden_engine::time::Epoch;
use racewarden_engine::{Cell, VectorClock};

use super::Word;
use super::map::Primary;
use super::slot::{CONSTANT, MORE_WRITES, Slot};

/// A read slot holds only reads and a write slot only writes, so the write bit is among these.
pub const IGNORED: u64 = Cell::BYTES | Cell::WRITE | Cell::SPARE;

const _: () = assert!(Cell::ATOMIC == Cell::BYTES + 1);

/// What a thread at `epoch` compares slots with.
#[inline(always)]
fn pattern(epoch: Epoch) -> u64 {
    epoch.to_bits() | IGNORED
}

/// Sets the epoch that the calling thread's access hooks test for. With `None`, they always miss.
#[inline(always)]
pub fn set_current_epoch(epoch: Option<Epoch>) {
    racewarden_sys::arch::tls::hit_pattern::set(epoch.map_or(0, pattern) as usize);
}

/// Exports the access hook `$name(address)`, whose body is the hit test. On a miss it
/// goes on to `$missed(address, pc, probe, read)`. An access in a chunk that has no shadow yet goes to
/// `$other(address, pc)`, and so does one of 8 or 16 bytes that is not whole words of one chunk.
#[macro_export]
macro_rules! access_stub {
    ($name:expr, size: $size:expr, write: $write:expr, $missed:path, $other:path) => {
        std::arch::global_asm!(
            ".pushsection .text.racewarden_hooks,\"ax\",@progbits",
            racewarden_sys::function_start!("64", $name),
            "mov rax, rdi",
            "shr rax, {chunk_bits}",
            "lea rdx, [rip + {chunks}]",
            "mov rdx, [rdx + rax * 8]",
            "test rdx, rdx",
            "jz 4f",
            ".if {size} >= 8",
            "test dil, 7",
            "jnz 4f",
            "mov esi, {ignored} ^ 255",
            ".else",
            "mov ecx, edi",
            "and ecx, 7",
            "mov esi, (1 << {size}) - 1",
            "shl esi, cl",
            "xor esi, {ignored}",
            ".endif",
            "mov ecx, edi",
            "and ecx, (1 << {chunk_bits}) - 8",
            ".if {size} == 16",
            "cmp ecx, (1 << {chunk_bits}) - 8",
            "je 4f",
            ".endif",
            ".if {write} == 0",
            "mov rax, [rdx + rcx * 2 + 8]",
            "or rax, rsi",
            "cmp rax, fs:[__racewarden_hit_pattern@tpoff]",
            "jne 2f",
            ".if {size} == 16",
            "mov rax, [rdx + rcx * 2 + 24]",
            "or rax, rsi",
            "cmp rax, fs:[__racewarden_hit_pattern@tpoff]",
            "jne 2f",
            ".endif",
            "ret",
            "2:",
            ".endif",
            ".if {size} == 16",
            "mov rax, [rdx + rcx * 2 + 16]",
            "or rax, rsi",
            "cmp rax, fs:[__racewarden_hit_pattern@tpoff]",
            "jne 3f",
            ".endif",
            "mov rax, [rdx + rcx * 2]",
            "or rax, rsi",
            "cmp rax, fs:[__racewarden_hit_pattern@tpoff]",
            "jne 3f",
            "ret",
            "3:",
            "lea rdx, [rdx + rcx * 2]",
            "mov rcx, fs:[__racewarden_hit_pattern@tpoff]",
            "xor rcx, rsi",
            "mov rsi, [rsp]",
            "jmp {missed}",
            "4:",
            "mov rsi, [rsp]",
            "jmp {other}",
            racewarden_sys::function_end!($name),
            ".popsection",
            chunk_bits = const $crate::map::CHUNK_BITS,
            chunks = sym $crate::shadow::CHUNKS,
            ignored = const $crate::shadow::IGNORED,
            size = const $size,
            write = const $write as u8,
            missed = sym $missed,
            other = sym $other,
        );
    };
}

impl Primary {
    /// The hooks' test, for any kind of access.
    #[inline(always)]
    pub(super) fn is_hit(&self, access: Cell) -> bool {
        let atomic = access.to_bits() & Cell::ATOMIC;
        let ignored = IGNORED ^ u64::from(access.bytes().0) | atomic;
        let hits = |slot: &Slot| slot.get().0 | ignored == pattern(access.epoch()) | atomic;
        !access.is_write() && hits(&self.read) || hits(&self.write)
    }

    /// Whether reads of the word need not be remembered, as nothing can write to it.
    #[inline(always)]
    pub(super) fn is_constant(&self) -> bool {
        self.read.get() == CONSTANT
    }

    /// Whether the access leaves the word as it is.
    #[inline(always)]
    pub(super) fn subsumes(&self, access: Cell) -> bool {
        self.is_hit(access) || !access.is_write() && self.is_constant()
    }
}

impl Word {
    /// Whether it is plain at a glance that every write of the word happens before `clock`.
    #[inline(always)]
    pub fn is_written_before(self, clock: &VectorClock) -> bool {
        let write = self.primary().write.get();
        !write.has(MORE_WRITES) && write.cell().epoch().happens_before(clock)
    }
}
