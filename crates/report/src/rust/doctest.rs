//! Doctests, which rustdoc compiles from source that it writes itself.

use super::frame::{function, starts_with};
use crate::Frame;
use crate::names::file_name;
use crate::source::SourceFile;

/// The crate of a doctest that is compiled by itself.
const LONE_CRATE: &str = "rust_out::";

/// Unless it has a `main`, its body is a function named by this and `FILE_LINE_INDEX`.
const LONE_FUNCTION: &str = "rust_out::main::_doctest_main_";

/// The crate that runs the doctests which the 2024 edition compiles together.
const RUNNER_CRATE: &str = "doctest_runner_";

/// In the runner's source, the line after this has the name of a doctest.
const DECLARATION: &[u8] = b"new_doctest(";

/// Follows the file of a lone doctest's frame.
const MARK: &str = " (doctest)";

/// A lone doctest's frames give the documented file, but the lines of rustdoc's own source. This
/// keeps them from being taken for lines of that file.
pub fn mark(frames: &mut [Frame]) {
    for frame in frames {
        frame.library |= starts_with(frame, RUNNER_CRATE);
        if !frame.library && starts_with(frame, LONE_CRATE) {
            frame.file.iter_mut().for_each(|file| file.push_str(MARK));
        }
    }
}

/// The name of the doctest that a stack is in.
pub fn name_in(frames: &[Frame]) -> Option<String> {
    frames.iter().find_map(|frame| {
        let is_lone = starts_with(frame, LONE_CRATE);
        is_lone.then(|| lone(frame)).or_else(|| {
            let is_entry = starts_with(frame, RUNNER_CRATE) && function(frame).contains("::TEST");
            is_entry.then(|| merged(frame))
        })?
    })
}

fn lone(frame: &Frame) -> Option<String> {
    let file = file_name(frame.file.as_ref()?.strip_suffix(MARK)?);
    let body = function(frame).strip_prefix(LONE_FUNCTION);
    let line = body.and_then(|body| body.split("::").next()?.rsplit('_').nth(1));
    Some(match line {
        Some(line) => format!("{file} (line {line})"),
        None => format!("a doctest in {file}"),
    })
}

/// The runner's source lasts until its doctests have run.
fn merged(frame: &Frame) -> Option<String> {
    let source = SourceFile::of(frame)?;
    let before: Vec<_> = source.lines().take(frame.line? as usize).collect();
    let start = before.iter().rposition(|it| it.ends_with(DECLARATION))?;
    let declared = std::str::from_utf8(before.get(start + 1)?).ok()?;
    Some(declared.strip_prefix('"')?.split_once("\", ")?.0.to_owned())
}
