//! `cargo racewarden`.

fn main() -> std::process::ExitCode {
    racewarden::cargo_main()
}
