//! Finds the suppressions of this process, in the places where ThreadSanitizer looks and in ours.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use racewarden_report::suppress::{self, Error, Rule};
use racewarden_sys::{modules, options};

use crate::sink::{SINK, fatal};
use crate::{callers, hooks};

/// Called once, at the start.
pub fn load() {
    let rules = gather().unwrap_or_else(|error| fatal(&error.to_string()));
    let mut sink = SINK.lock();
    sink.suppress(rules);
    callers::start(sink.rules());
}

fn gather() -> Result<Vec<Rule>, Error> {
    let (options, defaults) = (options::get(), hooks::default_suppressions());
    let mut rules = suppress::parse(&defaults, "__tsan_default_suppressions")?;
    for file in options.suppressions.iter().filter(|file| !file.is_empty()) {
        rules.extend(suppress::read(&locate(file.as_ref()))?);
    }
    if options.builtin_suppressions {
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
