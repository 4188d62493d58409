//! The access hooks. Each is the hit test: a cell of the granule already subsumes the access.
//!
//! This is `Cell::subsumes` in two instructions: `cell | ignored == pattern`. The `or` sets every bit that
//! does not matter, so one comparison checks the thread, the timestamp, the kind and the bytes.

use std::sync::atomic::{AtomicPtr, Ordering};

use racewarden_engine::time::Epoch;
use racewarden_sys::arch::lanes::Avx2;
use racewarden_sys::arch::tls;

use super::cell::{BYTES, GRANULE_BYTES, WRITE};
use super::map::{CHUNKS, Chunk};
use crate::map::AddressMap;

// SAFETY: as for `CHUNKS`.
static NO_CHUNKS: AddressMap<Chunk> = unsafe { AddressMap::new() };

/// The map in which the hooks look for an address. Without AVX2 it is one that stays empty, so that they
/// leave before their first vector instruction.
pub static HOOK_MAP: AtomicPtr<AddressMap<Chunk>> =
    AtomicPtr::new((&raw const NO_CHUNKS).cast_mut());

/// Has the shadow and the hooks use AVX2 from here on.
pub fn use_avx2(avx2: Avx2) {
    avx2.choose();
    HOOK_MAP.store((&raw const CHUNKS).cast_mut(), Ordering::Relaxed);
}

/// The bits that a hook ignores, in its granule and then in the next, by the offset in its granule.
pub type Ignored = [[u64; GRANULE_BYTES]; 2];

/// Those of reads and of writes, by the log of the size.
pub static IGNORED: [[Ignored; 5]; 2] = {
    let (mut table, mut index) = ([[[[0; GRANULE_BYTES]; 2]; 5]; 2], 0);
    while index < 5 * 2 * GRANULE_BYTES {
        let (log, part, offset) = (
            index / (2 * GRANULE_BYTES),
            index / GRANULE_BYTES % 2,
            index % GRANULE_BYTES,
        );
        let bytes = ((1 << (1 << log)) - 1) << offset >> (part * GRANULE_BYTES);
        table[1][log][part][offset] = BYTES & !bytes;
        table[0][log][part][offset] = BYTES & !bytes | WRITE;
        index += 1;
    }
    table
};

/// Sets the epoch that the calling thread's access hooks test for. With `None` they check nothing.
#[inline(always)]
pub fn set_current_epoch(epoch: Option<Epoch>) {
    tls::hit_pattern::set(epoch.map_or(0, |epoch| epoch.to_bits() | BYTES | WRITE) as usize);
}

/// Exports the access hook `$name(address)`. On a miss it goes on to `$missed(address, pc, chunk, new)`,
/// with the access's cell in every lane of `new`. One that straddles two granules goes to `$straddled`, with
/// its cell in the second as a further argument. Those two are only reached if the processor has AVX2.
/// Without that, at an address that has no shadow, or across two chunks, it goes to `$other(address, pc)`.
#[macro_export]
macro_rules! access_stub {
    ($name:expr, size: $size:expr, write: $write:expr, $missed:path, $straddled:path, $other:path) => {
        std::arch::global_asm!(
            ".pushsection .text.racewarden_hooks,\"ax\",@progbits",
            racewarden_sys::function_start!("64", $name),
            "mov rax, rdi",
            "shr rax, {chunk_bits}",
            "cmp rax, {chunks}",
            "jae 5f",
            "mov rdx, [rip + {map}]",
            "mov rdx, [rdx + rax * 8]",
            "test rdx, rdx",
            "jz 5f",
            // The program's own access then misses the cache at the same time as the shadow's.
            "prefetcht0 [rdi]",
            "mov ecx, edi",
            "and ecx, 15",
            "mov eax, edi",
            "and eax, (1 << {chunk_bits}) - 16",
            "lea rsi, [rip + {ignored} + {row}]",
            "vpbroadcastq ymm0, qword ptr [rsi + rcx * 8]",
            "vpbroadcastq ymm2, qword ptr fs:[__racewarden_hit_pattern@tpoff]",
            "vpor ymm3, ymm0, [rdx + rax * 2]",
            "vpcmpeqq ymm3, ymm3, ymm2",
            ".if {size} > 1",
            "cmp ecx, 16 - {size}",
            "ja 3f",
            ".endif",
            "vtestpd ymm3, ymm3",
            "jz 2f",
            "vzeroupper",
            "ret",
            "2:",
            "vpxor ymm0, ymm0, ymm2",
            "mov rsi, [rsp]",
            "jmp {missed}",
            "3:",
            "cmp eax, (1 << {chunk_bits}) - 16",
            "je 6f",
            "vpbroadcastq ymm1, qword ptr [rsi + rcx * 8 + 128]",
            "vpor ymm4, ymm1, [rdx + rax * 2 + 32]",
            "vpcmpeqq ymm4, ymm4, ymm2",
            "vtestpd ymm4, ymm4",
            "jz 4f",
            "vtestpd ymm3, ymm3",
            "jz 4f",
            "vzeroupper",
            "ret",
            "4:",
            "vpxor ymm0, ymm0, ymm2",
            "vpxor ymm1, ymm1, ymm2",
            "mov rsi, [rsp]",
            "jmp {straddled}",
            "6:",
            "vzeroupper",
            "5:",
            "mov rsi, [rsp]",
            "jmp {other}",
            racewarden_sys::function_end!($name),
            ".popsection",
            chunk_bits = const $crate::map::CHUNK_BITS,
            chunks = const $crate::map::CHUNK_COUNT,
            map = sym $crate::shadow::HOOK_MAP,
            ignored = sym $crate::shadow::IGNORED,
            row = const size_of::<$crate::shadow::Ignored>() * (5 * $write as usize + usize::ilog2($size) as usize),
            size = const $size,
            missed = sym $missed,
            straddled = sym $straddled,
            other = sym $other,
        );
    };
}
