//! Options that the compiler passes on to the linker.

use std::ffi::OsString;

use super::Product;
use crate::libtsan;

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
    let whole = [
        "no-undefined",
        "zdefs",
        "unresolved-symbols=report-all",
        "unresolved-symbols=ignore-in-shared-libs",
    ];
    Unwanted {
        is_whole: &|word| is_option(word, &whole),
        pair: ("-z", "defs"),
    }
    .drop_from(args)
}

/// Drops `--exclude-libs ALL` from an executable's link. It would hide the runtime, whose
/// interceptors would then miss the calls of shared libraries.
pub fn allow_exports(args: Vec<OsString>) -> Vec<OsString> {
    Unwanted {
        is_whole: &|word| is_option(word, &["exclude-libs=ALL"]),
        pair: ("--exclude-libs", "ALL"),
    }
    .drop_from(args)
}

/// Drops ThreadSanitizer's own runtime. It would take the hooks, and each runtime would intercept the
/// other's calls.
pub fn drop_thread_sanitizer(args: Vec<OsString>) -> Vec<OsString> {
    Unwanted {
        is_whole: &libtsan::is_linked_by,
        pair: ("-l", "tsan"),
    }
    .drop_from(args)
}

/// Linker options, however they are spread over `-Wl` and `-Xlinker`.
struct Unwanted<'a> {
    /// Tells the options and inputs of one word.
    is_whole: &'a dyn Fn(&str) -> bool,
    /// An option and its value.
    pair: (&'a str, &'a str),
}

impl Unwanted<'_> {
    fn drop_from(&self, args: Vec<OsString>) -> Vec<OsString> {
        let mut kept = Vec::new();
        let mut held = false;
        let mut args = args.into_iter().peekable();
        while let Some(arg) = args.next() {
            let next = args.peek().and_then(|next| next.to_str());
            match (arg.to_str(), next) {
                (Some(option), Some(value)) if (option, value) == self.pair => drop(args.next()),
                // An output may have any name.
                (Some("-o"), _) => kept.extend([arg].into_iter().chain(args.next())),
                (Some(option), _) if (self.is_whole)(option) => {}
                (Some("-Xlinker"), Some(word)) => {
                    let words = self.filter(word, &mut held).into_iter();
                    kept.extend(words.flat_map(|word| ["-Xlinker".into(), word.into()]));
                    args.next();
                }
                (Some(text), _) if text.starts_with("-Wl,") => {
                    let words = text.split(',').skip(1);
                    let words: Vec<_> = words.flat_map(|it| self.filter(it, &mut held)).collect();
                    if !words.is_empty() {
                        kept.push(format!("-Wl,{}", words.join(",")).into());
                    }
                }
                _ => kept.push(arg),
            }
        }
        kept
    }

    /// What to pass on for one word. The pair's option is `held` back until its value is known.
    fn filter<'a>(&'a self, word: &'a str, held: &mut bool) -> Vec<&'a str> {
        let (option, value) = self.pair;
        if std::mem::take(held) {
            return if word == value {
                Vec::new()
            } else {
                vec![option, word]
            };
        }
        *held = word == option;
        if *held || (self.is_whole)(word) {
            Vec::new()
        } else {
            vec![word]
        }
    }
}

/// Whether `word` is one of `names`, after one dash or two.
fn is_option(word: &str, names: &[&str]) -> bool {
    word.starts_with('-') && names.contains(&word.trim_start_matches('-'))
}
