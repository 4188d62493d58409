//! Rewrites runs of equal shadow pairs, with the widest vectors that the processor has.

use std::arch::x86_64::*;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};

type Pair = [AtomicU64; 2];

const PLAIN: u8 = 0;
const AVX2: u8 = 1;
const AVX512: u8 = 2;

static WIDEST: AtomicU8 = AtomicU8::new(PLAIN);

/// Picks the routine that [`replace`] uses from here on.
pub fn choose() {
    WIDEST.store(widest(), Ordering::Relaxed);
}

fn widest() -> u8 {
    // Processors before those with VBMI2 lower their clock for 512-bit vectors.
    if is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512vbmi2") {
        AVX512
    } else if is_x86_feature_detected!("avx2") {
        AVX2
    } else {
        PLAIN
    }
}

/// Sets the leading pairs that equal `old` to `new`, and tells how many there were. If the two are
/// the same, nothing is written.
#[inline]
pub fn replace(pairs: &[Pair], old: [u64; 2], new: [u64; 2]) -> usize {
    // SAFETY: `WIDEST` only names instructions that the processor has.
    unsafe { replace_with(WIDEST.load(Ordering::Relaxed), pairs, old, new) }
}

/// # Safety
///
/// The processor has the instructions that `width` names.
#[inline]
unsafe fn replace_with(width: u8, pairs: &[Pair], old: [u64; 2], new: [u64; 2]) -> usize {
    let done = match width {
        // SAFETY: the caller's promise.
        AVX512 => unsafe { replace_avx512(pairs, old, new) },
        // SAFETY: the caller's promise.
        AVX2 => unsafe { replace_avx2(pairs, old, new) },
        _ => 0,
    };
    done + replace_plain(&pairs[done..], old, new)
}

#[inline]
fn replace_plain(pairs: &[Pair], old: [u64; 2], new: [u64; 2]) -> usize {
    for (index, pair) in pairs.iter().enumerate() {
        if pair[0].load(Ordering::Relaxed) != old[0] || pair[1].load(Ordering::Relaxed) != old[1] {
            return index;
        }
        if old != new {
            pair[0].store(new[0], Ordering::Relaxed);
            pair[1].store(new[1], Ordering::Relaxed);
        }
    }
    pairs.len()
}

#[target_feature(enable = "avx2")]
fn replace_avx2(pairs: &[Pair], old: [u64; 2], new: [u64; 2]) -> usize {
    let spread = |[a, b]: [u64; 2]| _mm256_set_epi64x(b as i64, a as i64, b as i64, a as i64);
    let (from, to) = (spread(old), spread(new));
    let mut done = 0;
    for group in pairs.as_chunks::<4>().0 {
        let low = group.as_ptr().cast_mut().cast::<__m256i>();
        // SAFETY: a group is two vectors of interior-mutable words. A vector move does not tear an
        // aligned word, so each lane is a relaxed access.
        unsafe {
            let high = low.add(1);
            let differ = _mm256_or_si256(
                _mm256_xor_si256(_mm256_loadu_si256(low), from),
                _mm256_xor_si256(_mm256_loadu_si256(high), from),
            );
            if _mm256_testz_si256(differ, differ) == 0 {
                break;
            }
            if old != new {
                _mm256_storeu_si256(low, to);
                _mm256_storeu_si256(high, to);
            }
        }
        done += group.len();
    }
    done
}

#[target_feature(enable = "avx512f")]
fn replace_avx512(pairs: &[Pair], old: [u64; 2], new: [u64; 2]) -> usize {
    let spread = |[a, b]: [u64; 2]| _mm512_set4_epi64(b as i64, a as i64, b as i64, a as i64);
    let (from, to) = (spread(old), spread(new));
    let mut done = 0;
    for group in pairs.as_chunks::<4>().0 {
        let vector = group.as_ptr().cast_mut().cast::<__m512i>();
        // SAFETY: a group is one vector of interior-mutable words. A vector move does not tear an
        // aligned word, so each lane is a relaxed access.
        unsafe {
            if _mm512_cmpneq_epi64_mask(_mm512_loadu_si512(vector), from) != 0 {
                break;
            }
            if old != new {
                _mm512_storeu_si512(vector, to);
            }
        }
        done += group.len();
    }
    done
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: [u64; 2] = [1 << 40 | 3, 7];

    /// Runs a routine on `len` pairs after `skip`, of which word `odd` stands out.
    fn outcome(width: u8, skip: usize, len: usize, odd: usize, new: [u64; 2]) -> (usize, Vec<u64>) {
        let word = |index: usize| AtomicU64::new(OLD[index % 2] ^ u64::from(index == odd) << 50);
        let pairs: Vec<Pair> = (0..32).map(|i| [word(2 * i), word(2 * i + 1)]).collect();
        // SAFETY: the caller goes no wider than `widest`.
        let count = unsafe { replace_with(width, &pairs[skip..skip + len], OLD, new) };
        let words = pairs.into_iter().flatten().map(AtomicU64::into_inner);
        (count, words.collect())
    }

    #[test]
    fn the_plain_routine_stops_at_the_first_other_pair() {
        let (count, words) = outcome(PLAIN, 1, 9, 7, [5, 6]);
        assert_eq!(count, 2);
        assert_eq!(words[..8], [OLD[0], 7, 5, 6, 5, 6, OLD[0], 7 | 1 << 50]);
    }

    #[test]
    fn the_vector_routines_match_the_plain_one() {
        for width in PLAIN..=widest() {
            for (skip, len) in (0..4).flat_map(|skip| (0..20).map(move |len| (skip, len))) {
                for (odd, new) in (0..48).flat_map(|odd| [(odd, OLD), (odd, [5, 6])]) {
                    let plain = outcome(PLAIN, skip, len, odd, new);
                    assert_eq!(outcome(width, skip, len, odd, new), plain);
                }
            }
        }
    }
}
