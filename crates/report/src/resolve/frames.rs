//! Turns a stack of return addresses into the frames that a report shows.

use racewarden_symbolize::{Code, Module, Symbolizer};

use super::origin;
use crate::Frame;

/// Names a stack, leaving out the runtime and the C library's start-up code.
pub fn of(symbolizer: &mut Symbolizer, modules: &[Module], stack: &[u64]) -> Vec<Frame> {
    let mut frames = Vec::new();
    for call in stack.iter().map(|address| address.saturating_sub(1)) {
        match modules.iter().find(|module| module.contains(call)) {
            Some(module) => frames.extend(of_call(symbolizer.code(module, call), module, call)),
            None => frames.push(Frame {
                offset: Some(call),
                ..Frame::default()
            }),
        }
    }
    while frames.len() > 1 && frames.last().is_some_and(origin::is_c_library) {
        frames.pop();
    }
    frames
}

fn of_call(code: Code, module: &Module, call: u64) -> Vec<Frame> {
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
            file: frame.file,
            line: frame.line,
            column: frame.column,
            function_line: frame.function_line,
            module: Some(module.file().to_string_lossy().into_owned()),
            offset: Some(module.offset(call)),
            inlined: depth < count,
            library: false,
            stripped: code.stripped && frame.line.is_none(),
        };
        frame.library = origin::is_library(&frame);
        frame
    });
    frames.collect()
}
