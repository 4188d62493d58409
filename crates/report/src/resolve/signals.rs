//! Findings about signal handlers.

use super::draft::Draft;
use crate::names::bare_function;
use crate::raw::RawEvent;
use crate::{Finding, Kind};

impl Draft<'_> {
    pub(super) fn signal_unsafe_call(
        mut self,
        signal: &str,
        event: &RawEvent,
        spoils_errno: bool,
    ) -> Finding {
        let index = self.add_event(if spoils_errno { "handled" } else { "called" }, event);
        let innermost = self.stacks[index].frames.first();
        let function = innermost.and_then(|frame| Some(bare_function(frame.function.as_ref()?)));
        let function = function.map_or("a function".into(), |name| format!("`{name}`"));
        let message = if spoils_errno {
            self.note("save `errno` when the handler begins, and restore it at the end".into());
            format!("{function}, a handler of {signal}, changes `errno`")
        } else {
            format!("a handler of {signal} calls {function}, which is not async-signal-safe")
        };
        self.finish(Kind::SignalUnsafeCall, message, None, None)
    }
}
