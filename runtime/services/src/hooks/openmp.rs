//! Whether the OpenMP library in use tells the runtime what its constructs order.

use std::sync::atomic::{AtomicBool, Ordering};

use racewarden_report::raw::RawThread;
use racewarden_sys::imports;

use crate::known;

const NO_ARCHER: &str = "OpenMP's constructs order nothing for Racewarden without LLVM's \
    libarcher.so, so races between OpenMP threads may be false alarms; install it (Debian: \
    libomp-dev), name it in OMP_TOOL_LIBRARIES if it lies elsewhere, and leave OMP_TOOL enabled";

const UNKNOWN_LIBRARY: &str = "this OpenMP library is not one that Racewarden knows by its soname, so \
    its constructs order nothing and races between OpenMP threads may be false alarms; link gcc's \
    libgomp.so.1 or LLVM's libomp";

/// Whether Archer is at work, or a tool of the program's choice that may be Archer.
pub static IS_ANNOTATED: AtomicBool = AtomicBool::new(false);

/// Why a race between `threads` may be no race, if an OpenMP library that tells us nothing started
/// one of them.
pub(crate) fn doubt_about(threads: &[RawThread]) -> Option<&'static str> {
    // The first frame of a start is `pthread_create`.
    let mut starters = threads
        .iter()
        .filter_map(|it| it.started.as_ref()?.stack.get(1));
    starters.find_map(|&pc| {
        let module = imports::module_at(pc as usize).filter(|it| !it.is_instrumented)?;
        match (module.runs_openmp, module.has_openmp_tool) {
            (false, _) => None,
            (true, false) => {
                let is_known = known::tables_for(&module.soname).next().is_some();
                (!is_known).then_some(UNKNOWN_LIBRARY)
            }
            (true, true) => (!IS_ANNOTATED.load(Ordering::Relaxed)).then_some(NO_ARCHER),
        }
    })
}
