//! One suppression, and the parser for files of them.

use std::fmt;
use std::path::Path;

use racewarden_input::escape::clip;
use racewarden_input::text_file;
use serde::{Deserialize, Serialize};

/// What [`built_in`] rules give as their file.
pub(super) const BUILT_IN: &str = "built-in";

/// What a rule applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Type {
    Race,
    RaceTop,
    Mutex,
    Thread,
    Signal,
    Deadlock,
    CalledFromLib,
}

const TYPES: [(&str, Type); 7] = [
    ("race", Type::Race),
    ("race_top", Type::RaceTop),
    ("mutex", Type::Mutex),
    ("thread", Type::Thread),
    ("signal", Type::Signal),
    ("deadlock", Type::Deadlock),
    ("called_from_lib", Type::CalledFromLib),
];

/// One line of a suppression file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rule {
    pub(super) file: String,
    pub(super) line: usize,
    pub(super) applies_to: Type,
    pub(super) pattern: String,
}

/// Why suppressions cannot be used: the file, the line if one is at fault, and the cause.
#[derive(Debug, PartialEq, Eq)]
pub struct Error(String);

/// The rules in a file.
pub fn read(path: &Path) -> Result<Vec<Rule>, Error> {
    let file = path.display().to_string();
    let text = text_file::read(path)
        .map_err(|cause| Error(format!("cannot read the suppressions in {file}: {cause}")))?;
    parse(&text, &file)
}

/// The rules in `text`, which messages call `file`.
pub fn parse(text: &str, file: &str) -> Result<Vec<Rule>, Error> {
    let rule = |(line, entry)| {
        let (applies_to, pattern) =
            split(entry).map_err(|cause| Error(format!("{file}:{line}: {cause}")))?;
        Ok(Rule {
            file: file.into(),
            line,
            applies_to,
            pattern: pattern.into(),
        })
    };
    text_file::entries(text).map(rule).collect()
}

/// The rules that Racewarden brings with it. They are never listed as unused.
pub fn built_in() -> Result<Vec<Rule>, Error> {
    parse(include_str!("built-in.supp"), BUILT_IN)
}

fn split(entry: &str) -> Result<(Type, &str), String> {
    if entry.contains([char::REPLACEMENT_CHARACTER, '\0']) {
        return Err("the line is not Unicode text; save the file as UTF-8".into());
    }
    let shown = |text: &str| clip(text, 60);
    let Some((name, pattern)) = entry.split_once(':') else {
        return Err(format!(
            "`{}` is not type:pattern, as in race:my_function",
            shown(entry)
        ));
    };
    let Some(&(_, applies_to)) = TYPES.iter().find(|(known, _)| *known == name.trim()) else {
        let known = TYPES.map(|(name, _)| name).join(", ");
        return Err(format!(
            "`{}` is no type of suppression; the types are {known}",
            shown(name)
        ));
    };
    match pattern.trim() {
        "" => Err(format!(
            "the pattern is empty; to match everything, write {name}:*"
        )),
        pattern => Ok((applies_to, pattern)),
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entry = TYPES.iter().find(|(_, it)| *it == self.applies_to);
        write!(
            formatter,
            "{}:{}",
            entry.map_or("", |(name, _)| name),
            self.pattern
        )
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for Error {}
