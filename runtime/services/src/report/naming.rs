//! Names addresses outside any finding. The caller may be in a hook of the reporter's.

use racewarden_report::{Frame, Memory, Resolver, file_name};
use racewarden_symbolize::Module;

use super::reporter::{REPORTER, Reporter};
use crate::sink::look;
use crate::symbols;

fn with_resolver<R: Default>(task: impl FnOnce(&mut Resolver, &[Module]) -> R) -> R {
    let mut result = R::default();
    let run =
        |Reporter {
             stack, resolver, ..
         }: &mut Reporter| stack.run(|| result = task(resolver, &symbols::modules()));
    match REPORTER.try_lock() {
        Some(mut reporter) => run(&mut reporter),
        None => run(&mut Reporter::new()),
    }
    result
}

/// The frames of some return addresses.
pub fn frames_of(stack: &[u64]) -> Vec<Frame> {
    with_resolver(|resolver, modules| resolver.frames(modules, stack))
}

/// The global at `address`, or else the module.
pub fn static_memory_at(address: usize) -> Option<Memory> {
    with_resolver(|resolver, modules| resolver.static_memory(modules, address as u64))
}

pub fn source_file(frame: &Frame) -> Option<&str> {
    Some(look().path(frame.file.as_ref()?))
}

/// `file:line:column`, or as much of that as is known.
pub fn source_place(frame: &Frame) -> Option<String> {
    let numbers = frame.line.into_iter().chain(frame.line.and(frame.column));
    Some(numbers.fold(source_file(frame)?.into(), |text, it| {
        format!("{text}:{it}")
    }))
}

pub fn module_place(frame: &Frame, shorten: fn(&str) -> &str) -> Option<String> {
    let (module, offset) = (frame.module.as_ref()?, frame.offset?);
    Some(format!("({}+{offset:#x})", shorten(module)))
}

/// `function at file:line:column`, for a message.
pub fn describe(frame: &Frame) -> String {
    let place = source_place(frame).or_else(|| module_place(frame, file_name));
    let parts: Vec<_> = (frame.function.clone().into_iter().chain(place)).collect();
    parts.join(" at ")
}
