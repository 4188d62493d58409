//! The user's own `-fsanitize` options.

use std::ffi::OsString;

use anyhow::{Result, bail};

/// Sanitizers that need the address space or the allocator for themselves.
const INCOMPATIBLE: [&str; 11] = [
    "address",
    "dataflow",
    "hwaddress",
    "kernel-address",
    "kernel-hwaddress",
    "kernel-memory",
    "leak",
    "memory",
    "realtime",
    "safe-stack",
    "type",
];

/// The sanitizers that a command line has turned on and off so far.
#[derive(Default)]
pub struct Sanitizers {
    others: Vec<String>,
    opted_out: bool,
}

impl Sanitizers {
    /// Takes note of an option, and returns what is left of it without `thread`, which would make
    /// the compiler link its own runtime.
    pub fn filter(&mut self, option: OsString) -> Option<OsString> {
        let Some((name @ ("-fsanitize" | "-fno-sanitize"), list)) =
            option.to_str().and_then(|text| text.split_once('='))
        else {
            return (option != "-static-libtsan").then_some(option);
        };
        let enables = name == "-fsanitize";
        for sanitizer in list.split(',') {
            match (sanitizer, enables) {
                ("thread", _) => self.opted_out = !enables,
                ("all", false) => {
                    *self = Self {
                        others: Vec::new(),
                        opted_out: true,
                    }
                }
                (_, true) => self.others.push(sanitizer.into()),
                (_, false) => self.others.retain(|other| other != sanitizer),
            }
        }
        let rest: Vec<_> = list
            .split(',')
            .filter(|&sanitizer| sanitizer != "thread")
            .collect();
        (!rest.is_empty()).then(|| format!("{name}={}", rest.join(",")).into())
    }

    /// Drops clang's options on how to link a sanitizer's runtime when there is none to link.
    pub fn drop_runtime_choice(&self, args: &mut Vec<OsString>) {
        if !self.has_other() {
            args.retain(|arg| arg != "-shared-libsan" && arg != "-static-libsan");
        }
    }

    pub fn refuse_incompatible(&self) -> Result<()> {
        match self
            .others
            .iter()
            .find(|other| INCOMPATIBLE.contains(&other.as_str()))
        {
            Some(other) => bail!(
                "-fsanitize={other} cannot be combined with Racewarden; use a separate build for it"
            ),
            None => Ok(()),
        }
    }

    pub fn has_other(&self) -> bool {
        !self.others.is_empty()
    }

    /// Whether the last word on `thread` was to turn it off.
    pub fn opted_out(&self) -> bool {
        self.opted_out
    }
}
