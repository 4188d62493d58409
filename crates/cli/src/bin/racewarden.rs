//! The `racewarden` command.

fn main() -> std::process::ExitCode {
    racewarden::main()
}
