fn main() {
    cc::Build::new().file("src/count.c").compile("count");
    let mut cpp = cc::Build::new();
    cpp.cpp(true).file("src/reset.cpp").compile("reset");
}
