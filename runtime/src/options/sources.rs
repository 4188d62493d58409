//! Reads the options from their three sources.

use std::collections::BTreeMap;

use racewarden_input::settings::{self, OWN_VARIABLE, Setting, TSAN_VARIABLE};
use racewarden_report::text::Look;
use racewarden_services::{hooks, report, sink};
use racewarden_sys::options::{self, DEFAULTS, Options};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Program,
    Tsan,
    Own,
}

const SOURCES: [(Source, &str); 3] = [
    (Source::Program, "__tsan_default_options"),
    (Source::Tsan, TSAN_VARIABLE),
    (Source::Own, OWN_VARIABLE),
];

/// The options that the text of each source makes, and a warning for each key without a meaning.
pub(super) fn parse(texts: [&str; 3]) -> Result<(Options, Look, Vec<String>), String> {
    let (mut options, mut look, mut warnings) =
        (DEFAULTS.clone(), Look::default(), BTreeMap::new());
    for (text, (source, name)) in texts.into_iter().zip(SOURCES) {
        for Setting { key, value, origin } in settings::parse(text, name)? {
            match super::set(&mut options, &mut look, &key, &value, source) {
                Ok(true) => warnings.remove(&key),
                Ok(false) => {
                    let warning = format!(
                        "{origin}: `{key}={value}` has no meaning in Racewarden, and is ignored"
                    );
                    warnings.insert(key, warning)
                }
                Err(expected) => {
                    return Err(format!("{origin}: {key} is `{value}`, not {expected}"));
                }
            };
        }
    }
    Ok((options, look, warnings.into_values().collect()))
}

/// Called once, at the start. `variable` looks a name up in the environment.
pub(crate) fn load<'a>(variable: impl Fn(&str) -> Option<&'a [u8]>) {
    let [tsan, own] = [TSAN_VARIABLE, OWN_VARIABLE]
        .map(|name| String::from_utf8_lossy(variable(name).unwrap_or_default()));
    let (options, look, warnings) =
        parse([&hooks::default_options(), &tsan, &own]).unwrap_or_else(|cause| sink::fatal(&cause));
    options::set(options);
    sink::SINK.lock().follow_options(look, &warnings);
    report::load_suppressions();
}
