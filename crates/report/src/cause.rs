//! What may explain a finding.

use std::hash::Hasher;

use fnv::FnvHasher;
use serde::{Deserialize, Serialize};

/// The likely reason for a finding. It has no part in the fingerprint.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cause {
    /// Eight hexadecimal digits, equal for the findings that one change would fix.
    pub id: String,
    /// What sort of reason it is, such as `prebuilt-library`.
    pub kind: String,
    /// The reason, and what to do about it.
    pub message: String,
}

/// Why a prebuilt library is suspected.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// Both threads call it or are called by it.
    UsedByBoth,
    /// The program calls it, and it has atomic instructions.
    HasAtomics,
}

impl Cause {
    /// `library` may order the two accesses unseen. `others` are less likely to.
    #[doc(hidden)]
    pub fn prebuilt_library<'a>(
        library: &str,
        evidence: Evidence,
        others: impl Iterator<Item = &'a str>,
    ) -> Self {
        const MOST_OTHERS: usize = 3;
        let reason = match evidence {
            Evidence::UsedByBoth => {
                format!("both threads use `{library}`, which is not instrumented")
            }
            Evidence::HasAtomics => {
                format!("`{library}` has atomic operations, and is not instrumented")
            }
        };
        let mut message = format!(
            "{reason}; if it orders these accesses, run with `--sync-library {library}` or rebuild it \
             with Racewarden"
        );
        let others: Vec<_> = others
            .take(MOST_OTHERS)
            .map(|it| format!("`{it}`"))
            .collect();
        if !others.is_empty() {
            message += &format!("; the same goes for {}", others.join(", "));
        }
        Self::of_library(library, message)
    }

    /// The program has inlined the code of `library`, because of `setting`.
    #[doc(hidden)]
    pub fn inlined_library(library: &str, setting: &str) -> Self {
        let message = format!(
            "the program has inlined code of `{library}`, so what that orders is not seen; if it \
             orders these accesses, build without {setting}"
        );
        Self::of_library(library, message)
    }

    fn of_library(library: &str, message: String) -> Self {
        const KIND: &str = "prebuilt-library";
        let mut hasher = FnvHasher::default();
        hasher.write(format!("{KIND}\n{library}").as_bytes());
        let id = format!("{:08x}", hasher.finish() as u32);
        Self {
            id,
            kind: KIND.into(),
            message,
        }
    }
}
