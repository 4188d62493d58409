//! Names addresses outside any finding. The caller is busy, and may be in a hook of the reporter's.

use racewarden_report::{Frame, Memory, Resolver};
use racewarden_symbolize::Module;

use super::REPORTER;
use super::reporter::Reporter;
use crate::sys::modules;

fn with_resolver<R: Default>(task: impl FnOnce(&mut Resolver, &[Module]) -> R) -> R {
    let mut result = R::default();
    let run = |reporter: &mut Reporter| result = task(&mut reporter.resolver, &modules::list());
    match REPORTER.try_lock() {
        Some(mut reporter) => reporter.on_own_stack(run),
        None => Reporter::new().on_own_stack(run),
    }
    result
}

/// The frames of some return addresses.
pub(crate) fn frames_of(stack: &[u64]) -> Vec<Frame> {
    with_resolver(|resolver, modules| resolver.frames(modules, stack))
}

/// The global at `address`, or else the module.
pub(crate) fn static_memory_at(address: usize) -> Option<Memory> {
    with_resolver(|resolver, modules| resolver.static_memory(modules, address as u64))
}
