//! Fails the build if it is instrumented itself.

fn main() {
    let this = std::fs::read(std::env::current_exe().unwrap()).unwrap();
    let hook: Vec<u8> = "yrtne_cnuf_nast__".bytes().rev().collect();
    assert!(!this.windows(hook.len()).any(|bytes| bytes == hook));
    println!("cargo::rerun-if-changed=build.rs");
}
