//! Vectors of four words: with AVX2, or portably.
//!
//! Code is written once for any [`Simd`], and [`with_simd!`](crate::with_simd) runs the copy that suits the
//! processor. All that lies between that macro and a vector operation must be `#[inline(always)]`, or
//! the operation becomes a call.

use std::arch::x86_64::*;
use std::ops::{BitAnd, BitOr, BitXor};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

pub const LANES: usize = 4;

/// A bit for each lane.
pub type LaneSet = u32;

/// Four words that threads share. Each is read and written whole, but the four are not one atomic.
#[derive(Default)]
#[repr(C, align(32))]
pub struct Shared(pub [AtomicU64; LANES]);

/// A way to make vectors. Having one shows that the processor can work with them.
pub trait Simd: Copy {
    type Vector: Vector;
    fn splat(self, word: u64) -> Self::Vector;
    fn of(self, words: &[u64; LANES]) -> Self::Vector;
    fn load(self, from: &Shared) -> Self::Vector;

    /// All ones in these lanes.
    #[inline(always)]
    fn select(self, lanes: LaneSet) -> Self::Vector {
        static TABLE: Table = Table::new(false);
        self.of(&TABLE.0[lanes as usize % TABLE.0.len()])
    }

    /// All ones in the first of these lanes.
    #[inline(always)]
    fn select_first(self, lanes: LaneSet) -> Self::Vector {
        static TABLE: Table = Table::new(true);
        self.of(&TABLE.0[lanes as usize % TABLE.0.len()])
    }
}

#[repr(align(64))]
struct Table([[u64; LANES]; 1 << LANES]);

impl Table {
    const fn new(is_first_only: bool) -> Self {
        let (mut table, mut index) = ([[0; LANES]; 1 << LANES], 0);
        while index < LANES << LANES {
            let (set, lane) = (index / LANES, index % LANES);
            if set >> lane & 1 != 0 && !(is_first_only && set % (1 << lane) != 0) {
                table[set][lane] = u64::MAX;
            }
            index += 1;
        }
        Self(table)
    }
}

pub trait Vector:
    Copy + BitAnd<Output = Self> + BitOr<Output = Self> + BitXor<Output = Self>
{
    /// `self & !other`.
    fn without(self, other: Self) -> Self;
    /// All ones in the lanes in which the two are equal.
    fn equals(self, other: Self) -> Self;
    /// Each word, shifted to the left.
    fn shifted<const BITS: i32>(self) -> Self;
    /// The lanes whose top bit is set.
    fn lanes(self) -> LaneSet;
    /// Whether the two have no bit in common.
    fn is_disjoint(self, other: Self) -> bool;
    /// All ones in the lanes whose high half exceeds the entry of `table` that the top 16 bits of their low half
    /// name. The first entry stands for those past the end. All are compared without a sign.
    fn exceeds_entries(self, table: &[u32]) -> Self;
    /// `other` in the lanes in which `chosen` is all ones.
    fn blend(self, other: Self, chosen: Self) -> Self;
    fn words(self) -> [u64; LANES];
    fn store(self, to: &Shared);

    #[inline(always)]
    fn is_same(self, other: Self) -> bool {
        self.equals(other).lanes() == (1 << LANES) - 1
    }
}

/// Runs `$body` with `$simd` bound to the best [`Simd`] that may be used.
#[macro_export]
macro_rules! with_simd {
    ($simd:ident => $body:expr) => {
        match $crate::arch::lanes::Avx2::chosen() {
            Some($simd) => $simd.run(
                #[inline(always)]
                move || $body,
            ),
            None => $crate::arch::lanes::Portable.run(
                #[inline(always)]
                move || {
                    let $simd = $crate::arch::lanes::Portable;
                    $body
                },
            ),
        }
    };
}

/// Defines functions that may use [`Avx2`], and so may only be called if the processor has it.
#[macro_export]
macro_rules! avx2_functions {
    ($($function:item)*) => {$(
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt")]
        $function
    )*};
}

/// AVX2, and the scalar instructions that came with it.
#[derive(Clone, Copy)]
pub struct Avx2(());

static USES_AVX2: AtomicBool = AtomicBool::new(false);

impl Avx2 {
    /// If the processor has it.
    pub fn detect() -> Option<Self> {
        let has_all = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt");
        has_all.then_some(Self(()))
    }

    /// Has [`with_simd!`](crate::with_simd) use it from here on.
    pub fn choose(self) {
        USES_AVX2.store(true, Ordering::Relaxed);
    }

    #[inline(always)]
    pub fn chosen() -> Option<Self> {
        USES_AVX2.load(Ordering::Relaxed).then_some(Self(()))
    }

    avx2_functions! {
        /// For a function that already needs it.
        #[inline]
        pub fn new() -> Self {
            Self(())
        }
    }

    #[inline(always)]
    pub fn run<R>(self, task: impl FnOnce() -> R) -> R {
        avx2_functions! {
            #[inline]
            fn run<R>(task: impl FnOnce() -> R) -> R {
                task()
            }
        }
        // SAFETY: `self` shows that the processor has the instructions.
        unsafe { run(task) }
    }
}

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Avx2Vector(__m256i);

/// Calls an intrinsic that takes no pointer.
macro_rules! avx2 {
    ($call:expr) => {
        // SAFETY: only an `Avx2` or its vectors come here, which show that the processor has it.
        unsafe { $call }
    };
}

impl Simd for Avx2 {
    type Vector = Avx2Vector;

    #[inline(always)]
    fn splat(self, word: u64) -> Avx2Vector {
        Avx2Vector(avx2!(_mm256_set1_epi64x(word.cast_signed())))
    }

    #[inline(always)]
    fn of(self, words: &[u64; LANES]) -> Avx2Vector {
        // SAFETY: the processor has AVX2, and the array is as long as a vector.
        Avx2Vector(unsafe { _mm256_loadu_si256(words.as_ptr().cast()) })
    }

    #[inline(always)]
    fn load(self, from: &Shared) -> Avx2Vector {
        // SAFETY: the words are as long and as aligned as a vector. A vector move tears no aligned
        // word, and the compiler neither repeats nor splits a volatile one.
        Avx2Vector(unsafe { std::ptr::from_ref(from).cast::<__m256i>().read_volatile() })
    }
}

impl Vector for Avx2Vector {
    #[inline(always)]
    fn without(self, other: Self) -> Self {
        Self(avx2!(_mm256_andnot_si256(other.0, self.0)))
    }

    #[inline(always)]
    fn equals(self, other: Self) -> Self {
        Self(avx2!(_mm256_cmpeq_epi64(self.0, other.0)))
    }

    #[inline(always)]
    fn shifted<const BITS: i32>(self) -> Self {
        Self(avx2!(_mm256_slli_epi64::<BITS>(self.0)))
    }

    #[inline(always)]
    fn lanes(self) -> LaneSet {
        avx2!(_mm256_movemask_pd(_mm256_castsi256_pd(self.0))).cast_unsigned()
    }

    #[inline(always)]
    fn is_disjoint(self, other: Self) -> bool {
        avx2!(_mm256_testz_si256(self.0, other.0)) != 0
    }

    #[inline(always)]
    fn exceeds_entries(self, table: &[u32]) -> Self {
        let (start, len) = (table.as_ptr(), table.len());
        // SAFETY: the processor has AVX2. Each load lies within the table, and each index is 0 or below its
        // length.
        Self(unsafe {
            let indices = _mm256_srli_epi64::<48>(_mm256_slli_epi64::<32>(self.0));
            let indices = _mm256_and_si256(
                indices,
                _mm256_cmpgt_epi64(_mm256_set1_epi64x(len as i64), indices),
            );
            let entries = match len {
                // A gather takes many times as long.
                4 | 8 => {
                    let table = _mm256_loadu2_m128i(start.add(len - 4).cast(), start.cast());
                    _mm256_blend_epi32::<0x55>(
                        _mm256_setzero_si256(),
                        _mm256_permutevar8x32_epi32(table, indices),
                    )
                }
                0 => _mm256_setzero_si256(),
                _ => _mm256_cvtepu32_epi64(_mm256_i64gather_epi32::<4>(start.cast(), indices)),
            };
            _mm256_cmpgt_epi64(_mm256_srli_epi64::<32>(self.0), entries)
        })
    }

    #[inline(always)]
    fn blend(self, other: Self, chosen: Self) -> Self {
        Self(avx2!(_mm256_blendv_epi8(self.0, other.0, chosen.0)))
    }

    #[inline(always)]
    fn words(self) -> [u64; LANES] {
        // SAFETY: both are 32 bytes, of which any are valid.
        unsafe { std::mem::transmute(self.0) }
    }

    #[inline(always)]
    fn store(self, to: &Shared) {
        // SAFETY: as for a load, and atomics may be written through a shared reference.
        unsafe { (to.0.as_ptr().cast_mut().cast::<__m256i>()).write_volatile(self.0) }
    }
}

/// Plain words, for any processor.
#[derive(Clone, Copy)]
pub struct Portable;

impl Portable {
    #[cold]
    #[inline(never)]
    pub fn run<R>(self, task: impl FnOnce() -> R) -> R {
        task()
    }
}

#[derive(Clone, Copy)]
pub struct PortableVector([u64; LANES]);

impl PortableVector {
    #[inline(always)]
    fn zip(self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|lane| {
            combine(self.0[lane], other.0[lane])
        }))
    }
}

impl Simd for Portable {
    type Vector = PortableVector;

    #[inline]
    fn splat(self, word: u64) -> PortableVector {
        PortableVector([word; LANES])
    }

    #[inline]
    fn of(self, words: &[u64; LANES]) -> PortableVector {
        PortableVector(*words)
    }

    #[inline]
    fn load(self, from: &Shared) -> PortableVector {
        PortableVector(from.0.each_ref().map(|word| word.load(Ordering::Acquire)))
    }
}

impl Vector for PortableVector {
    #[inline]
    fn without(self, other: Self) -> Self {
        self.zip(other, |own, other| own & !other)
    }

    #[inline]
    fn equals(self, other: Self) -> Self {
        self.zip(other, |own, other| u64::from(own == other).wrapping_neg())
    }

    #[inline]
    fn shifted<const BITS: i32>(self) -> Self {
        Self(self.0.map(|word| word << BITS))
    }

    #[inline]
    fn lanes(self) -> LaneSet {
        (self.0.iter().rev()).fold(0, |set, word| {
            set << 1 | (word >> (u64::BITS - 1)) as LaneSet
        })
    }

    #[inline]
    fn is_disjoint(self, other: Self) -> bool {
        (self & other).0 == [0; LANES]
    }

    #[inline]
    fn exceeds_entries(self, table: &[u32]) -> Self {
        Self(self.0.map(|word| {
            let entry = table
                .get(usize::from((word >> u16::BITS) as u16))
                .or(table.first());
            u64::from(word >> u32::BITS > entry.map_or(0, |&it| it.into())).wrapping_neg()
        }))
    }

    #[inline]
    fn blend(self, other: Self, chosen: Self) -> Self {
        self.without(chosen) | other & chosen
    }

    #[inline]
    fn words(self) -> [u64; LANES] {
        self.0
    }

    #[inline]
    fn store(self, to: &Shared) {
        (to.0.iter().zip(self.0)).for_each(|(to, word)| to.store(word, Ordering::Release));
    }
}

macro_rules! operators {
    ($($operator:ident $method:ident $intrinsic:ident;)*) => {$(
        impl $operator for Avx2Vector {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(avx2!($intrinsic(self.0, other.0)))
            }
        }

        impl $operator for PortableVector {
            type Output = Self;

            #[inline]
            fn $method(self, other: Self) -> Self {
                self.zip(other, u64::$method)
            }
        }
    )*};
}

operators! {
    BitAnd bitand _mm256_and_si256;
    BitOr bitor _mm256_or_si256;
    BitXor bitxor _mm256_xor_si256;
}
