//! The syntax of `TSAN_OPTIONS` and `RACEWARDEN_OPTIONS`.
//!
//! Settings are `key=value`, separated by white space, colons or commas. A value in single or
//! double quotes may hold separators. `include=FILE` and `include_if_exists=FILE` stand for the
//! settings in a file, which may also have `#` comment lines.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::escape::clip;
use crate::text_file;

/// The environment variable that ThreadSanitizer reads.
pub const TSAN_VARIABLE: &str = "TSAN_OPTIONS";
/// Racewarden's own variable, whose settings override those of [`TSAN_VARIABLE`].
pub const OWN_VARIABLE: &str = "RACEWARDEN_OPTIONS";

const MOST_INCLUDED_FILES: usize = 64;
const SHOWN_LIMIT: usize = 200;

/// One `key=value`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Setting {
    /// What precedes the `=`.
    pub key: String,
    /// What follows it, without its quotes.
    pub value: String,
    /// Where it was written: a variable, or `file:line`.
    pub origin: String,
}

/// Parses the settings in `text`, in order. Errors start with `origin`, or with the included file
/// and line.
pub fn parse(text: &str, origin: &str) -> Result<Vec<Setting>, String> {
    let mut reader = Reader::default();
    reader.read(text, origin)?;
    Ok(reader.settings)
}

#[derive(Default)]
struct Reader {
    settings: Vec<Setting>,
    included: usize,
}

impl Reader {
    fn read(&mut self, mut text: &str, origin: &str) -> Result<(), String> {
        let at_origin = |cause| format!("{origin}: {cause}");
        while let Some((key, value)) = next_pair(&mut text).map_err(at_origin)? {
            match key {
                "include" => self.include(value, true, origin)?,
                "include_if_exists" => self.include(value, false, origin)?,
                _ => self.settings.push(Setting {
                    key: key.into(),
                    value: value.into(),
                    origin: origin.into(),
                }),
            }
        }
        Ok(())
    }

    fn include(&mut self, pattern: &str, must_exist: bool, origin: &str) -> Result<(), String> {
        let path = included_path(pattern);
        let file = path.display();
        self.included += 1;
        if self.included > MOST_INCLUDED_FILES {
            return Err(format!(
                "{origin}: more than {MOST_INCLUDED_FILES} files are included; does {file} include \
                 itself?"
            ));
        }
        let text = match text_file::read(&path) {
            Ok(text) => text,
            Err(cause) if !must_exist && cause.kind() == ErrorKind::NotFound => return Ok(()),
            Err(cause) => return Err(format!("{origin}: cannot read {file}: {cause}")),
        };
        text_file::entries(&text).try_for_each(|(line, entry)| {
            if entry.contains([char::REPLACEMENT_CHARACTER, '\0']) {
                return Err(format!(
                    "{file}:{line}: the line is not Unicode text; save the file as UTF-8"
                ));
            }
            self.read(entry, &format!("{file}:{line}"))
        })
    }
}

fn is_separator(character: char) -> bool {
    character.is_whitespace() || character == ':' || character == ','
}

/// Takes the first pair off `text`.
fn next_pair<'a>(text: &mut &'a str) -> Result<Option<(&'a str, &'a str)>, String> {
    let rest = text.trim_start_matches(is_separator);
    let word = rest.split(is_separator).next().unwrap_or_default();
    if word.is_empty() {
        return Ok(None);
    }
    let Some((key, bare)) = word.split_once('=') else {
        return Err(format!("`{}` is not key=value", clip(word, SHOWN_LIMIT)));
    };
    let value;
    (value, *text) = match bare.chars().next() {
        Some(quote @ ('"' | '\'')) => rest[key.len() + 2..].split_once(quote).ok_or_else(|| {
            let key = clip(key, SHOWN_LIMIT);
            format!("the value of {key} has no closing {quote}")
        })?,
        _ => (bare, &rest[word.len()..]),
    };
    Ok(Some((key, value)))
}

/// `%b` is the executable's name, `%d` its folder with a closing slash, and `%p` the process id.
fn included_path(pattern: &str) -> PathBuf {
    let of_executable = |part: fn(&Path) -> Option<&std::ffi::OsStr>| {
        let executable = std::env::current_exe().ok()?;
        Some(part(&executable)?.to_string_lossy().into_owned())
    };
    let path = expand(pattern, |letter| match letter {
        'b' => of_executable(Path::file_name),
        'd' => of_executable(|it| it.parent().map(Path::as_os_str)).map(|it| it + "/"),
        'p' => Some(std::process::id().to_string()),
        _ => None,
    });
    path.into()
}

/// Replaces each `%` and the letter after it with what `meaning` returns for that letter. If it
/// returns `None`, both are kept.
pub fn expand(pattern: &str, meaning: impl Fn(char) -> Option<String>) -> String {
    let (mut text, mut rest) = (String::new(), pattern);
    while let Some((before, after)) = rest.split_once('%') {
        let mut letters = after.chars();
        let (replacement, tail) = match letters.next().and_then(&meaning) {
            Some(replacement) => (replacement, letters.as_str()),
            None => ("%".into(), after),
        };
        text += before;
        text += &replacement;
        rest = tail;
    }
    text + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(text: &str) -> Result<Vec<String>, String> {
        let shown = |it: Setting| format!("{}={}", it.key, it.value);
        Ok(parse(text, "HERE")?.into_iter().map(shown).collect())
    }

    #[test]
    fn any_separator_will_do_and_quotes_protect_them() {
        assert_eq!(
            pairs(" a=1:b=,c='x: y'\r\nd=\"e='é'\"::f=g=h").unwrap(),
            ["a=1", "b=", "c=x: y", "d=e='é'", "f=g=h"]
        );
        assert!(pairs(" :,\n").unwrap().is_empty());
    }

    #[test]
    fn a_fault_is_named_with_its_place() {
        for (text, message) in [
            ("a=1 history b=2", "HERE: `history` is not key=value"),
            ("a='1 b=2", "HERE: the value of a has no closing '"),
            ("include=/absent/file", "HERE: cannot read /absent/file: "),
        ] {
            assert!(pairs(text).unwrap_err().starts_with(message), "{text}");
        }
    }

    #[test]
    fn a_file_stands_where_it_is_included() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(format!("{}.opt", std::process::id()));
        let include = format!("include='{}/%p.opt'", folder.path().display());
        std::fs::write(&path, "\u{feff}# why\r\nb=2 c=3\r\n").unwrap();
        assert_eq!(
            pairs(&format!("a=1 {include} include_if_exists=/absent d=4")).unwrap(),
            ["a=1", "b=2", "c=3", "d=4"]
        );
        std::fs::write(&path, format!("a=1\n{include}")).unwrap();
        let error = pairs(&include).unwrap_err();
        assert!(error.contains(".opt:2: more than 64 files"), "{error}");
    }

    #[test]
    fn a_percent_sign_without_a_meaning_stays() {
        let meaning = |letter| (letter == 'p').then(|| "7".to_owned());
        assert_eq!(expand("%p-%é-%%p%", meaning), "7-%é-%7%");
    }
}
