//! Turns symbols back into the names in the source.

use std::fmt::{self, Write};

use cpp_demangle::DemangleOptions;

/// Back-references let a short symbol stand for a name of exponential length.
const MAX_NAME_BYTES: usize = 16 * 1024;

/// The source name of a C, C++ or Rust symbol.
///
/// What differs between builds is left out: Rust's hashes, symbol versions, and the suffixes that
/// compilers give to local statics and to copies of functions (`count.0`, `parse.constprop.1`).
pub fn demangle(symbol: &str) -> String {
    let symbol = before(symbol, '@');
    rust(symbol).unwrap_or_else(|| {
        let symbol = before(symbol, '.');
        cpp(symbol, DemangleOptions::new().no_return_type()).unwrap_or_else(|| symbol.to_owned())
    })
}

/// The source name of a C++ symbol with the return types that [`demangle`] leaves out.
pub fn signature(symbol: &str) -> Option<String> {
    let symbol = before(symbol, '@');
    if rust(symbol).is_some() {
        return None;
    }
    cpp(before(symbol, '.'), DemangleOptions::new())
}

/// Whether `symbol` carries its scope, as those of C++ and Rust do.
pub fn is_mangled(symbol: &str) -> bool {
    symbol.starts_with("_Z") || symbol.starts_with("_R")
}

/// The source name of a variable. clang calls a C function's static `function.name`, where gcc
/// calls it `name.0`.
pub fn demangle_variable(symbol: &str) -> String {
    let is_name = |part: &&str| {
        part.starts_with(|first: char| !first.is_ascii_digit())
            && !["llvm", "lto_priv", "__uniq"].contains(part)
    };
    match symbol.split('.').nth(1).filter(is_name) {
        Some(name) if !is_mangled(symbol) && !symbol.contains('@') => name.to_owned(),
        _ => demangle(symbol),
    }
}

fn before(symbol: &str, separator: char) -> &str {
    match symbol.split_once(separator) {
        Some((name, _)) if !name.is_empty() => name,
        _ => symbol,
    }
}

fn rust(symbol: &str) -> Option<String> {
    // The older scheme looks like a C++ variable's name, but ends in a 16-digit hash.
    let end = match symbol.strip_prefix("_ZN") {
        Some(_) => symbol.rmatch_indices("17h").find_map(|(hash, _)| {
            let end = hash + "17h0123456789abcdefE".len();
            symbol.get(..end)?.ends_with('E').then_some(end)
        })?,
        None => before(symbol, '.').len(),
    };
    let demangled = rustc_demangle::try_demangle(symbol.get(..end)?).ok()?;
    let mut name = Bounded::default();
    write!(name, "{demangled:#}").ok()?;
    Some(name.0)
}

fn cpp(symbol: &str, options: DemangleOptions) -> Option<String> {
    // Without the prefix, a C name such as `i` or `f` would be read as a type.
    if !symbol.starts_with("_Z") {
        return None;
    }
    let mut name = Bounded::default();
    let parsed = cpp_demangle::Symbol::new(symbol).ok()?;
    parsed.structured_demangle(&mut name, &options).ok()?;
    Some(name.0)
}

#[derive(Default)]
struct Bounded(String);

impl Write for Bounded {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.0.len() + text.len() > MAX_NAME_BYTES {
            return Err(fmt::Error);
        }
        self.0.write_str(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn functions_get_their_source_names() {
        for (symbol, name) in [
            ("f", "f"),
            ("", ""),
            ("_Z", "_Z"),
            ("parse.constprop.0.isra.0", "parse"),
            ("memcpy@@GLIBC_2.14", "memcpy"),
            ("_ZdlPv", "operator delete(void*)"),
            ("_ZN4bank7depositEi.cold", "bank::deposit(int)"),
            ("_Z3addIiET_S0_", "add<int>(int)"),
            ("_ZN4bank7deposit17h0123456789abcdefE", "bank::deposit"),
            ("_ZN4bank3pay17h0123456789abcdefE.llvm.42", "bank::pay"),
            ("_RNvCs1234_4bank7deposit.0", "bank::deposit"),
        ] {
            assert_eq!(demangle(symbol), name);
        }
    }

    #[test]
    fn only_a_cpp_symbol_has_a_signature() {
        let template = signature("_Z3addIiET_S0_.isra.0");
        assert_eq!(template.as_deref(), Some("int add<int>(int)"));
        assert_eq!(signature("_ZN4bank7deposit17h0123456789abcdefE"), None);
        assert_eq!(signature("add"), None);
    }

    #[test]
    fn variables_get_their_source_names() {
        for (symbol, name) in [
            ("calls.0", "calls"),
            ("tick.calls", "calls"),
            ("tick.calls.2", "calls"),
            ("calls.lto_priv.0", "calls"),
            ("calls.llvm.77", "calls"),
            ("_ZN4bank5totalE", "bank::total"),
            ("_ZN12_GLOBAL__N_11nE", "(anonymous namespace)::n"),
            ("_ZZ4tickvE5calls", "tick()::calls"),
            ("_ZN4bank5TOTAL17h0123456789abcdefE.0", "bank::TOTAL"),
        ] {
            assert_eq!(demangle_variable(symbol), name);
        }
    }
}
