//! Keeps LLVM's vectorisers from hiding accesses, for clang and rustc alike.
//!
//! They run before the ThreadSanitizer pass, which hooks only plain loads and stores of 1, 2, 4, 8 or
//! 16 bytes. For the default processor, the options here leave them no other form, and simple loops
//! keep the speed of one hook for 16 bytes. AVX adds masked accesses and gathers, which no option
//! rules out, so code that is built for it is not vectorised at all.

/// LLVM's options for every build.
pub const LLVM_OPTIONS: [&str; 2] = [
    // A loop over an array of structs would load several whole elements at once.
    "-enable-interleaved-mem-accesses=false",
    // A conditional access would be a masked one, in a function whose attributes enable AVX.
    "-enable-if-conversion=false",
];

/// Whether the processor `name`, as in `-march=NAME`, may have AVX.
pub fn may_have_avx(name: &str) -> bool {
    !["x86-64", "x86-64-v2"].contains(&name)
}

/// Whether turning on the processor's feature `name`, as in `-mNAME`, may turn on AVX.
pub fn may_imply_avx(name: &str) -> bool {
    const FAMILIES: [&str; 10] = [
        "avx",
        "amx",
        "f16c",
        "fma",
        "sha512",
        "sm3",
        "sm4",
        "vaes",
        "vpclmulqdq",
        "xop",
    ];
    FAMILIES.iter().any(|family| name.starts_with(family))
}
