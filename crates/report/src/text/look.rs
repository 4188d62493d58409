//! The settings that change how text looks, which a program and `racewarden run` both follow.

use std::io::IsTerminal;

use super::page::{render, render_briefly};
use super::style::use_colour;
use crate::Finding;

/// `color` and `strip_path_prefix`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Look {
    /// `None` leaves it to the stream.
    colour: Option<bool>,
    hidden_prefix: String,
}

impl Look {
    /// The defaults.
    pub const PLAIN: Self = Self {
        colour: None,
        hidden_prefix: String::new(),
    };

    /// Applies one setting, and returns whether `key` is one of these two. The error says what the
    /// value should have been.
    pub fn set(&mut self, key: &str, value: &str) -> Result<bool, &'static str> {
        match (key, value) {
            ("color", "always") => self.colour = Some(true),
            ("color", "never") => self.colour = Some(false),
            ("color", "auto") => self.colour = None,
            ("color", _) => return Err("always, never or auto"),
            ("strip_path_prefix", _) => self.hidden_prefix = value.into(),
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Whether text for `stream`, or else for a file, is coloured.
    pub fn colours(&self, stream: Option<&impl IsTerminal>) -> bool {
        self.colour
            .unwrap_or_else(|| stream.is_some_and(use_colour))
    }

    /// A source file's path, less everything up to the end of the prefix.
    pub fn path<'a>(&self, path: &'a str) -> &'a str {
        match path.split_once(&self.hidden_prefix) {
            Some((_, rest)) if !self.hidden_prefix.is_empty() => rest.trim_start_matches("./"),
            _ => path,
        }
    }

    /// Renders a finding with `strip_path_prefix` applied to its source paths.
    pub fn render(&self, finding: &Finding, colour: bool) -> String {
        render(&self.shortened(finding), colour)
    }

    /// The same in one line.
    #[doc(hidden)]
    pub fn render_briefly(&self, finding: &Finding, colour: bool) -> String {
        render_briefly(&self.shortened(finding), colour)
    }

    fn shortened(&self, finding: &Finding) -> Finding {
        let mut shown = finding.clone();
        let frames = shown.stacks.iter_mut().flat_map(|it| &mut it.frames);
        for file in frames.filter_map(|frame| frame.file.as_mut()) {
            *file = self.path(file).to_owned();
        }
        shown
    }
}
