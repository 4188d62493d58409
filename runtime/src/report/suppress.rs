//! Finds the suppressions of this process, in the places where ThreadSanitizer looks and in ours.

use std::ffi::{CStr, OsStr, c_char};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use racewarden_report::suppress::{self, Error, Rule};

use super::OUTLET;
use crate::sys::modules;

pub(crate) const TSAN_VARIABLE: &str = "TSAN_OPTIONS";

/// A function that the program may define.
type Hook = Option<unsafe extern "C" fn() -> *const c_char>;

// Stable Rust cannot declare a weak reference. The linker leaves 0 for a function that is absent.
std::arch::global_asm!(
    ".weak __tsan_default_suppressions, __tsan_default_options",
    ".pushsection .data.rel.ro.racewarden_default_hooks, \"aw\"",
    ".balign 8",
    ".globl __racewarden_default_hooks",
    ".hidden __racewarden_default_hooks",
    "__racewarden_default_hooks:",
    ".quad __tsan_default_suppressions, __tsan_default_options",
    ".popsection",
);

unsafe extern "C" {
    safe static __racewarden_default_hooks: [Hook; 2];
}

fn text_of(hook: Hook) -> String {
    // SAFETY: by ThreadSanitizer's interface, a hook takes nothing and gives a C string or null.
    let text = unsafe {
        hook.map(|hook| hook())
            .filter(|text| !text.is_null())
            .map(|it| CStr::from_ptr(it))
    };
    text.unwrap_or_default().to_string_lossy().into_owned()
}

/// Loads the suppressions, given the values of `TSAN_OPTIONS` and `RACEWARDEN_OPTIONS`.
///
/// The program's hooks are instrumented code, so the main thread must have its state by now.
pub(crate) fn load(tsan_options: Option<&[u8]>, own_options: Option<&[u8]>) {
    let [default_rules, default_options] = __racewarden_default_hooks.map(text_of);
    let [tsan, own] =
        [tsan_options, own_options].map(|it| String::from_utf8_lossy(it.unwrap_or_default()));
    let tsan_setting = |key| setting(&tsan, key).or_else(|| setting(&default_options, key));
    let files = [tsan_setting("suppressions"), setting(&own, "suppressions")];
    let built_in = setting(&own, "builtin_suppressions").is_none_or(is_on);
    let print = setting(&own, "print_suppressions").or_else(|| tsan_setting("print_suppressions"));
    match gather(files, &default_rules, built_in) {
        Ok(rules) => OUTLET.lock().suppress(rules, print.is_some_and(is_on)),
        Err(error) => super::fatal(&error.to_string()),
    }
}

fn gather(files: [Option<&str>; 2], defaults: &str, built_in: bool) -> Result<Vec<Rule>, Error> {
    let mut rules = suppress::parse(defaults, "__tsan_default_suppressions")?;
    for file in files.into_iter().flatten().filter(|file| !file.is_empty()) {
        rules.extend(suppress::read(&locate(file.as_ref()))?);
    }
    if built_in {
        rules.extend(suppress::built_in()?);
    }
    Ok(rules)
}

/// A relative path that names nothing in the current folder is tried beside the executable.
fn locate(file: &Path) -> PathBuf {
    if file.exists() {
        return file.into();
    }
    let executable = modules::executable();
    let beside = Path::new(OsStr::from_bytes(&executable)).with_file_name(file);
    if beside.exists() { beside } else { file.into() }
}

fn is_on(value: &str) -> bool {
    !matches!(value, "0" | "no" | "false")
}

/// The last value of `key` among `key=value` pairs. A value in quotes may hold separators.
fn setting<'a>(mut options: &'a str, key: &str) -> Option<&'a str> {
    let is_separator = |it: char| it.is_whitespace() || it == ':' || it == ',';
    let mut found = None;
    while let Some((before, after)) = options.split_once('=') {
        let parts = match after.chars().next() {
            Some(quote @ ('"' | '\'')) => after[1..].split_once(quote),
            _ => after.split_once(is_separator),
        };
        let (value, rest) = parts.unwrap_or((after, ""));
        if before.rsplit(is_separator).next() == Some(key) {
            found = Some(value);
        }
        options = rest;
    }
    found
}

#[cfg(test)]
mod tests {
    use super::setting;

    #[test]
    fn a_setting_is_found_among_others() {
        for (options, expected) in [
            (
                "halt_on_error=1:suppressions=a.supp,verbosity=0",
                Some("a.supp"),
            ),
            ("suppressions=a suppressions='b c:d' x=1", Some("b c:d")),
            ("log=\"suppressions=a\" print_suppressions=1", None),
        ] {
            assert_eq!(setting(options, "suppressions"), expected);
        }
    }
}
