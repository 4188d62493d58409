//! The types of value that options have.

use std::str::FromStr;

use racewarden_sys::options::{Handling, IoSync};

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

pub(super) fn io_sync(value: &str) -> Result<IoSync, Expected> {
    match value {
        "0" => Ok(IoSync::Off),
        "1" => Ok(IoSync::ByDescriptor),
        "2" => Ok(IoSync::Global),
        _ => Err("0, 1 or 2"),
    }
}

pub(super) fn handling(value: &str) -> Result<Handling, Expected> {
    match (value, switch(value)) {
        ("2" | "exclusive", _) => Ok(Handling::Exclusive),
        (_, Ok(true)) => Ok(Handling::Yes),
        (_, Ok(false)) => Ok(Handling::No),
        _ => Err("0, 1 or 2"),
    }
}
