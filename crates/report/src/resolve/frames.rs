//! Turns a stack of return addresses into the frames that a report shows.

use racewarden_symbolize::{Module, Symbolizer};

use super::origin;
use crate::Frame;

/// How many calls are named at each end of a stack.
const CALLS_AT_EACH_END: usize = 500;

/// What a finding says of a stack that has more.
pub fn shortening(stack: &[u64]) -> Option<String> {
    let left_out = stack.len().checked_sub(2 * CALLS_AT_EACH_END + 1)? + 1;
    Some(format!(
        "{left_out} calls are left out of the middle of a stack"
    ))
}

/// The calls of a stack and their modules, leaving out the start-up code that calls `main`.
pub fn calls<'a>(modules: &'a [Module], stack: &[u64]) -> Vec<(u64, Option<&'a Module>)> {
    let call_before = |address: &u64| {
        let call = address.saturating_sub(1);
        (call, modules.iter().find(|module| module.contains(call)))
    };
    let (inner, rest) = stack.split_at(stack.len().min(CALLS_AT_EACH_END));
    let outer = &rest[rest.len().saturating_sub(CALLS_AT_EACH_END)..];
    let mut calls: Vec<_> = inner.iter().chain(outer).map(call_before).collect();
    // Dropped before they are named, since the C library's debug file is slow to decompress.
    while let [_, .., (_, Some(module))] = calls[..]
        && origin::is_c_library(&module.file().to_string_lossy())
    {
        calls.pop();
    }
    calls
}

/// Makes a stack of the frames of its calls, with what only their neighbours show.
pub fn complete(mut frames: Vec<Frame>) -> Vec<Frame> {
    if let [.., callee, outermost] = &frames[..]
        && origin::is_rust_entry(outermost, callee)
    {
        frames.pop();
    }
    crate::rust::mark_library(&mut frames);
    frames
}

/// The frames of one call, innermost first. One in the runtime has none.
pub fn of_call(symbolizer: &mut Symbolizer, module: Option<&Module>, call: u64) -> Vec<Frame> {
    let Some(module) = module else {
        return vec![Frame {
            offset: Some(call),
            ..Frame::default()
        }];
    };
    let code = symbolizer.code(module, call);
    if let Some(function) = origin::intercepted(&code) {
        return vec![Frame {
            function: Some(function),
            library: true,
            ..Frame::default()
        }];
    }
    if origin::is_runtime(&code) {
        return Vec::new();
    }
    let count = code.frames.len();
    let frames = code.frames.into_iter().zip(1..).map(|(frame, depth)| {
        let mut frame = Frame {
            function: frame.function,
            signature: frame.signature,
            file: frame.file,
            line: frame.line,
            column: frame.column,
            function_line: frame.function_line,
            module: Some(module.file().to_string_lossy().into_owned()),
            offset: Some(module.offset(call)),
            inlined: depth < count,
            library: false,
            unwound: false,
            stripped: code.stripped && frame.line.is_none(),
        };
        frame.library = origin::is_library(&frame);
        frame
    });
    frames.collect()
}
