//! Resolves a crash, a panic or a failed assertion of the program itself.

use super::draft::Draft;
use crate::raw::RawEvent;
use crate::{Finding, Kind, fingerprint};

impl Draft<'_> {
    pub(super) fn program_failure(
        mut self,
        cause: &str,
        event: Option<&RawEvent>,
        other_panics: &[RawEvent],
    ) -> Finding {
        if let Some(event) = event {
            self.add_event("failure", event);
        }
        for panic in other_panics {
            let panic = self.whereabouts("panic", panic);
            self.note(format!("there was also a panic {panic}"));
        }
        let mut finding = self.finish(Kind::ProgramFailure, cause.into(), None, None);
        if event.is_none() {
            finding.fingerprint = fingerprint::of_text(&format!("{}\n{cause}", finding.kind));
        }
        finding
    }
}
