//! What a loaded module's dynamic section says of it.

use std::ops::Range;

use crate::host;
use crate::modules::{Loaded, for_each};

pub struct Module {
    /// As the loader has it. Empty for the executable.
    pub path: String,
    pub soname: Vec<u8>,
    pub extent: Range<usize>,
    pub is_instrumented: bool,
    /// Whether it is an OpenMP library. Each has this function of gcc's, which programs seldom call.
    pub runs_openmp: bool,
    /// Whether it is a tool for OpenMP, or a library that takes one.
    pub has_openmp_tool: bool,
}

/// The module that holds `pc`.
pub fn module_at(pc: usize) -> Option<Module> {
    let mut found = None;
    for_each(|loaded| {
        if found.is_none() && loaded.extent().contains(&pc) {
            found = Some(Module {
                path: loaded.name.to_string_lossy().into_owned(),
                soname: loaded.soname().into(),
                extent: loaded.extent(),
                is_instrumented: loaded.name.is_empty() && !host::is_hosted()
                    || loaded.calls_hooks(),
                runs_openmp: loaded.mentions("GOMP_parallel_end"),
                has_openmp_tool: loaded.mentions("ompt_start_tool"),
            });
        }
    });
    found
}

impl Loaded<'_> {
    /// Whether the name of a dynamic symbol of the module ends in `name`.
    fn mentions(&self, name: &str) -> bool {
        let mut names = self.dynamic_strings().split(|&byte| byte == 0);
        names.any(|it| it.ends_with(name.as_bytes()))
    }
}
