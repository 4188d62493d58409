// One race through each form of vector access. With an argument the threads are ordered, and there
// is none. It needs AVX2.

use std::arch::x86_64::{_mm256_set1_epi32, _mm256_store_si256};
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const COUNT: usize = 1024;
#[repr(align(32))]
struct Buffers([[u32; 3 * COUNT]; 6]);
static mut BUFFERS: Buffers = Buffers([[0; 3 * COUNT]; 6]);
static IS_WRITTEN: AtomicBool = AtomicBool::new(false);

fn buffer(number: usize) -> *mut u32 {
    black_box(unsafe { &raw mut BUFFERS.0[number] }).cast()
}

#[inline(never)]
fn add(to: &mut [u32; COUNT]) {
    for i in 0..COUNT {
        to[i] += 3; // <- site
    }
}

#[inline(never)]
fn sum(of: &[u32; 16]) -> u32 {
    let mut sum = 0;
    for i in 0..16 {
        sum += of[i]; // <- site
    }
    sum
}

#[inline(never)]
fn grey(to: &mut [u64; COUNT], from: &[[u8; 3]; COUNT]) {
    for i in 0..COUNT {
        to[i] = (from[i][0] + from[i][1] * from[i][2]) as u64; // <- site
    }
}

#[inline(never)]
#[target_feature(enable = "avx2")]
unsafe fn mark(to: &mut [u32; COUNT], wanted: &[u32; COUNT]) {
    for i in 0..COUNT {
        if wanted[i] != 0 {
            to[i] = 3; // <- site
        }
    }
}

#[inline(never)]
#[target_feature(enable = "avx2")]
unsafe fn by_intrinsic(to: *mut u32) {
    _mm256_store_si256(to.cast(), _mm256_set1_epi32(3)); // <- site
}

fn main() {
    let writer = std::thread::spawn(|| {
        (0..5).for_each(|number| unsafe { *buffer(number).add(5) = 1 });
        IS_WRITTEN.store(true, Relaxed);
    });
    while !IS_WRITTEN.load(Relaxed) {
        std::thread::yield_now();
    }
    let mut writer = Some(writer);
    if std::env::args().len() > 1 {
        writer.take().unwrap().join().unwrap();
    }
    unsafe {
        add(&mut *buffer(0).cast());
        black_box(sum(&*buffer(1).cast()));
        grey(&mut *buffer(5).cast(), &*buffer(2).cast());
        mark(&mut *buffer(3).cast(), black_box(&[1; COUNT]));
        by_intrinsic(buffer(4));
    }
}
