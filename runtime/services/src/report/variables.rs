//! Tells globals apart. A suppression or a baseline may name one and not another, so the same two
//! stacks are reported again for each.

use std::ops::Range;

use racewarden_symbolize::Symbolizer;
use racewarden_sys::modules;

use crate::symbols::{self, LargeStack};

/// The extent of each module in which there has been a finding, and of its globals in order.
pub(super) struct Variables(Vec<(Range<usize>, Vec<Range<usize>>)>);

impl Variables {
    pub(super) const fn new() -> Self {
        Self(Vec::new())
    }

    /// The extent of the global that holds `address`. Static storage without a symbol goes by the start
    /// of its module, and reaches to the next global. `None` for any other memory.
    pub(super) fn at(&mut self, address: usize, stack: &mut LargeStack) -> Option<Range<usize>> {
        if !self.0.iter().any(|(module, _)| module.contains(&address)) {
            let (extent, mut globals) = (modules::extent_at(address)?.0, Vec::new());
            stack.run(|| {
                if let Some(module) = symbols::modules()
                    .iter()
                    .find(|it| it.contains(address as u64))
                {
                    let all = Symbolizer::new().globals(module, |_| true).into_iter();
                    globals.extend(
                        all.map(|(start, global)| start as usize..(start + global.size) as usize),
                    );
                }
            });
            globals.sort_unstable_by_key(|global| global.start);
            self.0.push((extent, globals));
        }
        let (module, globals) = self
            .0
            .iter()
            .find(|(module, _)| module.contains(&address))?;
        let (before, after) =
            globals.split_at(globals.partition_point(|global| global.start <= address));
        let global = before
            .last()
            .filter(|global| global.contains(&address))
            .cloned();
        Some(global.unwrap_or(module.start..after.first().map_or(module.end, |next| next.start)))
    }
}
