//! Names each stack before the first event that has it, and each module's globals, so that any
//! prefix of a recording can be reported on without the program.

use std::ops::Range;

use racewarden_recording::Note;
use racewarden_report::naming;
use racewarden_store::stacks::StackId;
use racewarden_symbolize::{Module, Symbolizer};
use rustc_hash::FxHashMap;

use crate::symbols::LargeStack;

pub(super) struct Names {
    pub(super) stack: LargeStack,
    symbolizer: Symbolizer,
    modules: Vec<Module>,
    known: Known,
    codes: u32,
    stacks: u32,
}

/// The ids that the file has for things.
#[derive(Default)]
struct Known {
    /// By the depot's ids; 0 if it has none.
    stacks: Vec<u32>,
    /// By their addresses.
    codes: FxHashMap<u64, u32>,
    /// By their code and caller.
    calls: FxHashMap<(u32, u32), u32>,
}

impl Names {
    pub(super) fn new() -> Self {
        Self {
            stack: LargeStack::unmapped(),
            symbolizer: Symbolizer::new(),
            modules: Vec::new(),
            known: Known::default(),
            codes: 0,
            stacks: 0,
        }
    }

    /// For a new file, which has the same modules.
    pub(super) fn start_afresh(&mut self) {
        (self.known, self.codes, self.stacks) = Default::default();
    }

    #[inline(always)]
    pub(super) fn id(&self, stack: StackId) -> Option<u32> {
        let id = self.known.stacks.get(stack.0 as usize).copied();
        id.filter(|&id| id != 0)
            .or((stack == StackId::ROOT).then_some(0))
    }

    /// Whether the stack can be named without a new list of modules.
    #[inline(always)]
    pub(super) fn has_modules_of(&self, stack: StackId) -> bool {
        let is_placed = |&(call, module): &(u64, Option<&Module>)| {
            module.is_some() || self.known.codes.contains_key(&call)
        };
        self.id(stack).is_some()
            || naming::calls(&self.modules, &stack.frames())
                .iter()
                .all(is_placed)
    }

    /// Gives a stack its id, and the notes that define it.
    #[cold]
    pub(super) fn define(&mut self, stack: StackId) -> (u32, Vec<Note>) {
        let (mut caller, mut notes) = (0, Vec::new());
        for (call, module) in naming::calls(&self.modules, &stack.frames())
            .into_iter()
            .rev()
        {
            let code = *self.known.codes.entry(call).or_insert_with(|| {
                let mut frames = Vec::new();
                self.stack
                    .run(|| frames = naming::of_call(&mut self.symbolizer, module, call));
                self.codes += 1;
                notes.push(Note::Code {
                    id: self.codes,
                    frames,
                });
                self.codes
            });
            caller = *self.known.calls.entry((code, caller)).or_insert_with(|| {
                self.stacks += 1;
                notes.push(Note::Stack {
                    id: self.stacks,
                    code,
                    caller,
                });
                self.stacks
            });
        }
        let (ids, index) = (&mut self.known.stacks, stack.0 as usize);
        ids.resize(ids.len().max(index + 1), 0);
        ids[index] = caller;
        (caller, notes)
    }

    /// Gives the notes for those of `modules` that are new. Nothing can race on `constants`.
    pub(super) fn add_modules(
        &mut self,
        modules: Vec<Module>,
        constants: &[Range<usize>],
    ) -> Vec<Note> {
        let mut notes = Vec::new();
        let overlap = |one: &Module, other: &Module| one.start < other.end && other.start < one.end;
        for (index, module) in modules.iter().enumerate() {
            // An unloaded module comes after whatever has taken its place.
            if self.modules.contains(module)
                || modules[..index].iter().any(|it| overlap(it, module))
            {
                continue;
            }
            if self.modules.iter().any(|it| overlap(it, module)) {
                self.modules.retain(|it| !overlap(it, module));
                self.known = Known::default();
            }
            let mut build_id = None;
            self.stack
                .run(|| build_id = self.symbolizer.build_id(module));
            notes.push(Note::Module {
                path: module.file().to_string_lossy().into_owned(),
                address: module.start,
                size: module.end - module.start,
                bias: module.bias,
                build_id,
            });
            let is_variable =
                |address: u64| !constants.iter().any(|it| it.contains(&(address as usize)));
            self.stack.run(|| {
                for (address, global) in self.symbolizer.globals(module, is_variable) {
                    let (name, size) = (global.name, global.size);
                    notes.push(Note::Global {
                        name,
                        address,
                        size,
                    });
                }
            });
            self.modules.push(module.clone());
        }
        notes
    }
}
