//! What a loaded module's dynamic section says of it.

use std::ops::Range;

use crate::modules::{Loaded, for_each};

const DT_NULL: usize = 0;
const DT_STRTAB: usize = 5;
const DT_STRSZ: usize = 10;

pub struct Module {
    /// As the loader has it. Empty for the executable.
    pub path: String,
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
                extent: loaded.extent(),
                // Every instrumented file has a constructor that calls this.
                is_instrumented: loaded.name.is_empty() || loaded.mentions("__tsan_init"),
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
        let mut names = self
            .dynamic_strings()
            .unwrap_or_default()
            .split(|&byte| byte == 0);
        names.any(|it| it.ends_with(name.as_bytes()))
    }

    fn dynamic_strings(&self) -> Option<&[u8]> {
        let header = (self.headers.iter()).find(|header| header.p_type == libc::PT_DYNAMIC)?;
        let start = self.bias.wrapping_add(header.p_vaddr as usize) as *const [usize; 2];
        let len = header.p_memsz as usize / size_of::<[usize; 2]>();
        // SAFETY: the segment is mapped, and is pairs of a tag and a value.
        let entries = unsafe { std::slice::from_raw_parts(start, len) };
        let value = |wanted| {
            let mut entries = entries.iter().take_while(|[tag, _]| *tag != DT_NULL);
            entries.find(|[tag, _]| *tag == wanted).map(|&[_, it]| it)
        };
        let (table, size, extent) = (value(DT_STRTAB)?, value(DT_STRSZ)?, self.extent());
        // glibc relocates the entry where it lies, unless the segment is read-only.
        let table = [table, table.wrapping_add(self.bias)]
            .into_iter()
            .find(|&it| extent.contains(&it) && size <= extent.end - it)?;
        // SAFETY: the loader reads these bytes too, and nothing writes them.
        Some(unsafe { std::slice::from_raw_parts(table as *const u8, size) })
    }
}
