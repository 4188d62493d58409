//! The types of value that options have.

use std::str::FromStr;

/// What a value should have been, to follow "not".
pub(super) type Expected = &'static str;

pub(super) fn switch(value: &str) -> Result<bool, Expected> {
    match value {
        "1" | "true" | "yes" => Ok(true),
        "0" | "false" | "no" => Ok(false),
        _ => Err("0 or 1"),
    }
}

pub(super) fn number<T: FromStr>(value: &str) -> Result<T, Expected> {
    value.parse().map_err(|_| "a whole number in range")
}

/// What input and output order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IoSync {
    /// Nothing.
    Off,
    /// A write comes before the reads of what it wrote to.
    ByDescriptor,
    /// A write comes before every later read.
    Global,
}

impl FromStr for IoSync {
    type Err = Expected;

    fn from_str(value: &str) -> Result<Self, Expected> {
        match value {
            "0" => Ok(Self::Off),
            "1" => Ok(Self::ByDescriptor),
            "2" => Ok(Self::Global),
            _ => Err("0, 1 or 2"),
        }
    }
}

/// Whether the runtime reports a fatal signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Handling {
    No,
    /// Unless the program has a handler of its own.
    Yes,
    /// And the program's handler is not installed.
    Exclusive,
}

impl FromStr for Handling {
    type Err = Expected;

    fn from_str(value: &str) -> Result<Self, Expected> {
        match (value, switch(value)) {
            ("2" | "exclusive", _) => Ok(Self::Exclusive),
            (_, Ok(true)) => Ok(Self::Yes),
            (_, Ok(false)) => Ok(Self::No),
            _ => Err("0, 1 or 2"),
        }
    }
}
