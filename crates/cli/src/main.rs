//! The `racewarden` command.

fn main() {}
