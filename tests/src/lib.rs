//! Helpers for the end-to-end tests, which use Racewarden only through its commands.

mod process;
mod results;
mod tools;
mod sandbox;

pub use process::{Outcome, Run, Running};
pub use results::Results;
pub use sandbox::Sandbox;
pub use tools::{
    Compiler, bin_folder, compilers, has_avx2, has_package, is_usable, is_usable_python_module,
    library_flags, repository,
};
