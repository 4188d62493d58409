//! The name `racewarden-c++`.
//!
//! Cargo names an executable after its crate, and rustc refuses a `+` there. So Cargo installs
//! `racewarden-cxx`, and whichever command runs first puts a link beside it.

const INSTALLED: &str = "racewarden-cxx";
const ALIAS: &str = "racewarden-c++";

/// Makes the link if it is missing.
pub fn complete_installation() {
    let Ok(this) = std::env::current_exe() else {
        return;
    };
    let alias = this.with_file_name(ALIAS);
    if alias.symlink_metadata().is_err() && this.with_file_name(INSTALLED).is_file() {
        // In a read-only folder the other two spellings still work.
        let _ = std::os::unix::fs::symlink(INSTALLED, alias);
    }
}
