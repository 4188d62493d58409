//! `RACEWARDEN_OPTIONS`: `key=value` pairs, separated by spaces, colons or commas.

use std::sync::atomic::{AtomicU64, Ordering};

pub(crate) const VARIABLE: &str = "RACEWARDEN_OPTIONS";
pub(crate) const DEFAULT_HISTORY: u64 = 1 << 20;
const MOST_HISTORY: u64 = 1 << 32;

static HISTORY: AtomicU64 = AtomicU64::new(DEFAULT_HISTORY);

/// How many events each thread keeps.
pub(crate) fn history() -> u64 {
    HISTORY.load(Ordering::Relaxed)
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Options {
    history: u64,
    /// The keys that mean nothing.
    pub unknown: Vec<String>,
}

impl Options {
    /// A key that is given twice takes its last value.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let mut options = Self {
            history: DEFAULT_HISTORY,
            unknown: Vec::new(),
        };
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
                // `report::suppress` reads these.
                "suppressions" | "builtin_suppressions" | "print_suppressions" => {}
                _ => options.unknown.push(key.to_owned()),
            }
        }
        Ok(options)
    }

    pub(crate) fn install(&self) {
        HISTORY.store(self.history, Ordering::Relaxed);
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
        ] {
            assert!(Options::parse(text).unwrap_err().contains(culprit));
        }
    }
}
