//! Tells whether a source file asks for vector accesses that the compiler does not hook. Only the file
//! itself is read, and not its headers.

use std::fs;
use std::path::Path;

use super::compiler::Family;

/// Parts of the names of x86's wide vector types and their intrinsics.
const WIDE_NAMES: [&str; 4] = ["__m256", "__m512", "_mm256_", "_mm512_"];

/// The widest access that clang hooks.
const WIDEST_HOOKED: u32 = 16;

/// Parts of the names of the intrinsics that reach memory by other means than a plain load or store.
const UNUSUAL_ACCESSES: [&str; 11] = [
    "maskload",
    "maskstore",
    "maskmove",
    "mask_load",
    "maskz_load",
    "mask_store",
    "gather",
    "scatter",
    "lddqu",
    "compressstore",
    "expandload",
];

fn is_wide(code: &str) -> bool {
    let size = |rest: &str| {
        let digits = rest.trim_start_matches(['_', '(', ' ']);
        let mut numbers = digits.split(|it: char| !it.is_ascii_digit());
        numbers.next()?.parse::<u32>().ok()
    };
    WIDE_NAMES.iter().any(|name| code.contains(name))
        || (code.split("vector_size").skip(1)).any(|it| size(it) > Some(WIDEST_HOOKED))
}

/// What `line` asks for that a compiler of this `family` does not hook.
fn unhooked(line: &str, family: Family) -> Option<String> {
    let code = line.split("//").next().unwrap_or_default();
    let is_unusual = |word: &&str| {
        ["_mm_", "_mm256_", "_mm512_"]
            .iter()
            .any(|start| word.starts_with(start))
            && (UNUSUAL_ACCESSES.iter().any(|part| word.contains(part))
                || family == Family::Gcc && word.contains("_stream_"))
    };
    let mut words = code.split(|it: char| !it.is_alphanumeric() && it != '_');
    match words.find(is_unusual) {
        Some(intrinsic) => Some(format!("the compiler does not instrument `{intrinsic}`")),
        None => (family == Family::Clang && is_wide(code))
            .then(|| "clang does not instrument loads and stores of vectors wider than 16 bytes, as gcc does".into()),
    }
}

/// What to tell the user who compiles `source`, if anything.
pub fn warning(source: &Path, family: Family) -> Option<String> {
    // Reading a pipe would take its text from the compiler.
    source.is_file().then_some(())?;
    let bytes = fs::read(source).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    let mut lines = (1..)
        .zip(text.lines())
        .filter(|(_, line)| line.contains("_m") || line.contains("vector_size"));
    let (number, what) =
        lines.find_map(|(number, line)| Some((number, unhooked(line, family)?)))?;
    Some(format!(
        "{}:{number}: {what}, so races on such accesses are not found",
        source.display()
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_compiler_leaves_out_counts() {
        for (line, by_gcc, by_clang) in [
            ("_mm256_storeu_si256(p, v);", false, true),
            (
                "typedef int v __attribute__((__vector_size__ (32)));",
                false,
                true,
            ),
            (
                "typedef int v __attribute__((vector_size(16)));",
                false,
                false,
            ),
            ("__m128i v; // not a __m256i", false, false),
            ("_mm_maskstore_epi32(p, m, v);", true, true),
            ("_mm_stream_si128(p, v);", true, false),
            ("my_mm_gather(p);", false, false),
        ] {
            let found = [Family::Gcc, Family::Clang].map(|family| unhooked(line, family).is_some());
            assert_eq!(found, [by_gcc, by_clang], "{line}");
        }
    }
}
