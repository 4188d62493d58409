//! `racewarden c++` as one word, for build systems. `racewarden-c++` is a link to it.

fn main() -> std::process::ExitCode {
    racewarden::wrapper_main(racewarden_toolchain::cc::Language::Cxx)
}
