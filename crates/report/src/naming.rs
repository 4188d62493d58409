//! Where the names in a finding come from: the program's files, or a trace.

use racewarden_symbolize::{Module, Symbolizer};

use crate::raw::RawFinding;
pub use crate::resolve::frames::{calls, complete, of_call};
use crate::{Finding, Frame, Memory};

/// Names the numbers in a raw finding.
pub trait Names {
    /// The frames of a stack, innermost first.
    fn frames(&mut self, stack: &[u64]) -> Vec<Frame>;

    /// The static memory at `address`, if it is such.
    fn memory(&mut self, address: u64) -> Option<Memory>;
}

/// Names everything in `raw`.
pub fn resolve(raw: &RawFinding, names: &mut dyn Names) -> Finding {
    crate::resolve::name(names, raw, &raw.problem, None)
}

/// The files that a process has mapped.
pub(crate) struct Files<'a> {
    pub symbolizer: &'a mut Symbolizer,
    pub modules: &'a [Module],
}

impl Names for Files<'_> {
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

impl Frame {
    /// Stands for a location that a trace does not give.
    pub fn unknown() -> Self {
        Self {
            function: Some("unknown location".into()),
            ..Self::default()
        }
    }
}

impl Memory {
    /// A variable or lock of which a trace gives only the name.
    pub fn variable(name: String) -> Self {
        Self::Global {
            name,
            module: None,
            size: 0,
            offset: 0,
        }
    }
}
