//! Options that the compiler passes on to the linker.

use std::ffi::OsString;

use super::Product;

/// What a linker option makes of the link, if not an executable.
pub fn product_of(option: &str) -> Option<Product> {
    match option {
        "-r" | "-i" | "-Ur" | "--relocatable" => Some(Product::Relocatable),
        "-shared" | "--shared" | "-Bshareable" => Some(Product::SharedLibrary),
        "--version" | "--help" => Some(Product::Nothing),
        _ => None,
    }
}

/// Drops the options that forbid undefined symbols in a shared library, since the hooks are among
/// them. No option that excepts some symbols, or undoes these, is known to every linker.
pub fn allow_undefined(args: Vec<OsString>) -> Vec<OsString> {
    let mut kept = Vec::new();
    // Whether the last linker word was a `-z`, held back until its keyword is known.
    let mut after_z = false;
    let mut filter = |word: &str| -> Vec<String> {
        match (std::mem::take(&mut after_z), word) {
            (true, "defs") => Vec::new(),
            (true, _) => vec!["-z".into(), word.into()],
            (false, "-z") => {
                after_z = true;
                Vec::new()
            }
            (false, _) if forbids_undefined(word) => Vec::new(),
            (false, _) => vec![word.into()],
        }
    };
    let mut args = args.into_iter().peekable();
    while let Some(arg) = args.next() {
        let next = args.peek().and_then(|next| next.to_str());
        match (arg.to_str(), next) {
            (Some("-z"), Some("defs")) => drop(args.next()),
            (Some("-zdefs" | "--no-undefined"), _) => {}
            (Some("-Xlinker"), Some(word)) => {
                kept.extend(
                    filter(word)
                        .into_iter()
                        .flat_map(|w| ["-Xlinker".into(), w.into()]),
                );
                args.next();
            }
            (Some(text), _) if text.starts_with("-Wl,") => {
                let words: Vec<_> = text.split(',').skip(1).flat_map(&mut filter).collect();
                kept.extend((!words.is_empty()).then(|| format!("-Wl,{}", words.join(",")).into()));
            }
            _ => kept.push(arg),
        }
    }
    kept
}

fn forbids_undefined(word: &str) -> bool {
    word.starts_with('-')
        && matches!(
            word.trim_start_matches('-'),
            "no-undefined"
                | "zdefs"
                | "unresolved-symbols=report-all"
                | "unresolved-symbols=ignore-in-shared-libs"
        )
}
