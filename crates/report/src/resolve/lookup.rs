//! Looks up the function, line or variable at an address.

use racewarden_symbolize::{Module, RunningProcess, Symbolizer};

use super::frames::{calls, complete, of_call};
use super::variables::Subject;
use crate::{Frame, Memory};

/// Names the numbers in a raw finding.
pub trait Names {
    /// The frames of a stack, innermost first.
    fn frames(&mut self, stack: &[u64]) -> Vec<Frame>;

    /// The static memory at `address`, if it is such.
    fn memory(&mut self, address: u64) -> Option<Memory>;

    /// What the source calls some memory.
    #[doc(hidden)]
    fn variable(&mut self, _: &Subject<'_>) -> Option<String> {
        None
    }
}

/// The files that a process has mapped.
pub(super) struct Files<'a> {
    pub symbolizer: &'a mut Symbolizer,
    pub modules: &'a [Module],
    pub live: Option<&'a RunningProcess>,
}

impl Names for Files<'_> {
    fn variable(&mut self, subject: &Subject<'_>) -> Option<String> {
        subject.name(self.symbolizer, self.modules, self.live)
    }

    fn frames(&mut self, stack: &[u64]) -> Vec<Frame> {
        let calls = calls(self.modules, stack).into_iter();
        let frames = calls.flat_map(|(call, module)| of_call(self.symbolizer, module, call));
        complete(frames.collect())
    }

    fn memory(&mut self, address: u64) -> Option<Memory> {
        let module = self.modules.iter().find(|it| it.contains(address))?;
        Some(match self.symbolizer.global(module, address) {
            Some(global) => Memory::Global {
                name: global.name,
                module: Some(module.file().to_string_lossy().into_owned()),
                size: global.size,
                offset: global.offset,
            },
            None => Memory::Module {
                module: module.file().to_string_lossy().into_owned(),
                offset: module.offset(address),
            },
        })
    }
}
