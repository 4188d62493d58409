//! The `racewarden` command.

#[global_allocator]
static ALLOCATOR: racewarden::Allocator = racewarden::Allocator;

fn main() -> std::process::ExitCode {
    racewarden::main()
}
