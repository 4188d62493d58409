//! What the loader says of an instrumented library in a process that has no runtime. The build script
//! has this file too.

/// Both runtimes define this symbol, and it is the only one of theirs that a library must find. So it is
/// what the loader's error names, in `dlerror` or in Python's `ImportError`.
pub const SYMBOL: &str = "__tsan_runtime - this library is instrumented, so start the program with \
    'racewarden run -- COMMAND' or link it with 'racewarden cc'";

/// A variable that refers to [`SYMBOL`].
pub const REFERENCE: &str = "__racewarden_advice";
