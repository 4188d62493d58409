//! `RACEWARDEN_OPTIONS`: `key=value` pairs, separated by spaces, colons or commas.

use std::sync::OnceLock;

use racewarden_engine::lock_order::Cycles;

pub(crate) const VARIABLE: &str = "RACEWARDEN_OPTIONS";
pub(crate) const DEFAULT_HISTORY: u64 = 1 << 20;
const MOST_HISTORY: u64 = 1 << 32;

static DEFAULTS: Options = Options {
    history: DEFAULT_HISTORY,
    lockset: false,
    lock_order: Some(Cycles::Feasible),
    snapshot_signal: false,
    unknown: Vec::new(),
};

static CHOSEN: OnceLock<Options> = OnceLock::new();

#[inline]
pub(crate) fn get() -> &'static Options {
    CHOSEN.get().unwrap_or(&DEFAULTS)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Options {
    /// How many events each thread keeps.
    pub history: u64,
    pub lockset: bool,
    pub lock_order: Option<Cycles>,
    /// Whether `SIGRTMAX` asks where every thread is.
    pub snapshot_signal: bool,
    /// The keys that mean nothing.
    pub unknown: Vec<String>,
}

fn switch(key: &str, value: &str) -> Result<bool, String> {
    match value {
        "1" | "true" => Ok(true),
        "0" | "false" => Ok(false),
        _ => Err(format!("{key} is `{value}`, not 0 or 1")),
    }
}

impl Options {
    /// A key that is given twice takes its last value.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let mut options = DEFAULTS.clone();
        let pairs = text.split(|c: char| c.is_whitespace() || c == ':' || c == ',');
        for pair in pairs.filter(|pair| !pair.is_empty()) {
            let (key, value) = pair
                .split_once('=')
                .ok_or_else(|| format!("`{pair}` is not key=value"))?;
            match key {
                "history" => {
                    options.history = value
                        .parse()
                        .ok()
                        .filter(|&events| events <= MOST_HISTORY)
                        .ok_or_else(|| {
                            format!(
                                "history is `{value}`, not a number of events up to {MOST_HISTORY}"
                            )
                        })?;
                }
                "lockset" => options.lockset = switch(key, value)?,
                "snapshot_signal" => options.snapshot_signal = switch(key, value)?,
                "lock_order" => {
                    options.lock_order = match value {
                        "feasible" => Some(Cycles::Feasible),
                        "strict" => Some(Cycles::Strict),
                        "off" => None,
                        _ => {
                            return Err(format!(
                                "lock_order is `{value}`, not feasible, strict or off"
                            ));
                        }
                    };
                }
                // `report::suppress` reads these.
                "suppressions" | "builtin_suppressions" | "print_suppressions" => {}
                _ => options.unknown.push(key.to_owned()),
            }
        }
        Ok(options)
    }

    /// Called once, at the start.
    pub(crate) fn install(self) {
        let _ = CHOSEN.set(self);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_value_wins_whatever_the_separator() {
        let options = Options::parse(" history=5:colour=no,history=7\r\n").unwrap();
        assert_eq!(
            (options.history, &options.unknown[..]),
            (7, &["colour".to_owned()][..])
        );
        assert_eq!(Options::parse("").unwrap().history, DEFAULT_HISTORY);
    }

    #[test]
    fn a_bad_value_is_named() {
        for (text, culprit) in [
            ("history=1k", "`1k`"),
            ("history=4294967297", "`4294967297`"),
            ("history", "`history`"),
            ("lockset=yes", "`yes`"),
            ("lock_order=all", "`all`"),
        ] {
            assert!(Options::parse(text).unwrap_err().contains(culprit));
        }
    }
}
