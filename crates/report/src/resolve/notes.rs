//! Says what a finding lacks, and how to get it.

use std::path::Path;

use crate::Stack;
use crate::names::file_name;

/// The advice for a stack that has left its thread's history.
const LONGER_HISTORY: &str = "rerun with a larger `--history EVENTS` \
    (`RACEWARDEN_OPTIONS=history=N`; the default is 1048576)";

/// The note for an event whose stack was not kept.
pub fn lost_stack(stack: &Stack) -> String {
    let Stack { role, thread, .. } = stack;
    match stack.thread_number {
        Some(_) => format!(
            "the history of thread `{thread}` does not reach back to the {role}; \
             to see its stack, {LONGER_HISTORY}"
        ),
        None => {
            format!("the thread that made the {role} ended too long ago for its history to be kept")
        }
    }
}

/// The note for an event whose site has no debug information.
pub fn missing_lines(stack: &Stack) -> Option<String> {
    let site = stack.site().filter(|it| it.file.is_none() && !it.library)?;
    let module = site.module.as_deref()?;
    let name = file_name(module);
    Some(if !Path::new(module).exists() {
        format!("`{module}` is gone, so its functions and lines cannot be named")
    } else if site.stripped {
        format!(
            "`{name}` is stripped; for functions and source lines, build it with -g and do not \
             strip it, or keep its separate debug file beside it"
        )
    } else {
        format!("`{name}` has no debug information here; for source lines, build it with -g")
    })
}
