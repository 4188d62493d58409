//! `racewarden cc` as one word, for build systems.

fn main() -> std::process::ExitCode {
    racewarden::wrapper_main(racewarden_toolchain::cc::Language::C)
}
