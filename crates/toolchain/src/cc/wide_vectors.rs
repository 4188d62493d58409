//! Tells whether a source file asks for vectors that clang cannot hook, which are those wider than 16
//! bytes. Only the file itself is read, and not its headers.

use std::fs;
use std::path::Path;

/// Parts of the names of x86's wide vector types and their intrinsics.
const NAMES: [&str; 4] = ["__m256", "__m512", "_mm256_", "_mm512_"];

const WIDEST_HOOKED: u32 = 16;

fn is_in_line(line: &str) -> bool {
    let code = line.split("//").next().unwrap_or_default();
    let size = |rest: &str| {
        let digits = rest.trim_start_matches(['_', '(', ' ']);
        let mut numbers = digits.split(|it: char| !it.is_ascii_digit());
        numbers.next()?.parse::<u32>().ok()
    };
    NAMES.iter().any(|name| code.contains(name))
        || (code.split("vector_size").skip(1)).any(|it| size(it) > Some(WIDEST_HOOKED))
}

/// What to tell the user who compiles `source` with clang, if anything.
pub fn warning(source: &Path) -> Option<String> {
    // Reading a pipe would take its text from the compiler.
    source.is_file().then_some(())?;
    let bytes = fs::read(source).ok()?;
    let line = String::from_utf8_lossy(&bytes)
        .lines()
        .position(is_in_line)?
        + 1;
    Some(format!(
        "{}:{line}: clang does not instrument loads and stores of vectors wider than 16 bytes, so \
         races on them are not found; gcc does",
        source.display()
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_wide_vectors_count() {
        assert!(is_in_line("_mm256_storeu_si256(p, v);"));
        assert!(is_in_line(
            "typedef int v __attribute__((__vector_size__ (32)));"
        ));
        assert!(!is_in_line(
            "typedef int v __attribute__((vector_size(16)));"
        ));
        assert!(!is_in_line("__m128i v; // not a __m256i"));
    }
}
