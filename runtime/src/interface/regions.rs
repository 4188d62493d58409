//! Stretches of a thread in which its accesses, or its synchronisation, are ignored.

use crate::report;
use crate::stacks::Site;
use crate::thread::{REGISTRY, Thread};

/// What a region ignores.
#[derive(Clone, Copy)]
pub(crate) enum Ignored {
    /// Reads and writes alike, whichever the annotation names, as in ThreadSanitizer.
    Accesses,
    Synchronisation,
}

impl Thread {
    fn depth(&mut self, what: Ignored) -> &mut u32 {
        match what {
            Ignored::Accesses => &mut self.ignoring,
            Ignored::Synchronisation => &mut self.ignoring_sync,
        }
    }

    #[inline]
    pub(crate) fn begin_ignoring(&mut self, site: Site, what: Ignored) {
        if self.ignoring | self.ignoring_sync == 0 {
            self.ignoring_since = site.pc;
        }
        *self.depth(what) = self.depth(what).saturating_add(1);
        self.log.context_changed();
    }

    #[inline]
    pub(crate) fn end_ignoring(&mut self, what: Ignored) {
        *self.depth(what) = self.depth(what).saturating_sub(1);
    }

    /// The thread, or the process, ends. A region that is still open was most likely meant to end.
    pub(crate) fn check_regions(&mut self) {
        let what = match (self.ignoring, self.ignoring_sync) {
            (0, 0) => return,
            (_, 0) => "its memory accesses",
            (0, _) => "its synchronisation",
            _ => "its memory accesses and its synchronisation",
        };
        let number = self.identity.number;
        let given = REGISTRY.lock().identity(number).and_then(|it| it.1.clone());
        let name = given.unwrap_or_else(|| match number {
            0 => "main".into(),
            _ => format!("T{number}"),
        });
        let frames = report::frames_of(&[self.ignoring_since as u64]);
        let place = frames.first().map(super::symbols::describe);
        report::warn(&format!(
            "thread `{name}` ended inside a region that ignores {what}, so the check is not \
             complete from where that began, in {}",
            place.as_deref().unwrap_or("unknown code")
        ));
    }
}
