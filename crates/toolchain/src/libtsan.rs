//! Recognises ThreadSanitizer's own runtime among a linker's arguments.

/// Whether `word` links that runtime, as `-ltsan` or as one of gcc's or clang's files.
pub fn is_linked_by(word: &str) -> bool {
    let library = (word.strip_prefix("--library=")).or_else(|| word.strip_prefix("-l"));
    let path = match library {
        Some(name) => match name.strip_prefix(':') {
            Some(file) => file,
            None => return name == "tsan" || name.starts_with("clang_rt.tsan"),
        },
        None if word.starts_with('-') => return false,
        None => word,
    };
    let file = path.rsplit('/').next().unwrap_or(path);
    ["libtsan.a", "libtsan.so", "libtsan_preinit.o"].contains(&file)
        || file.starts_with("libtsan.so.")
        || file.starts_with("libclang_rt.tsan")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_that_runtime_is_recognised() {
        let runtime = "-ltsan --library=tsan -l:libtsan.so.2 /usr/lib/libtsan.a libtsan_preinit.o \
            -lclang_rt.tsan-x86_64 lib/libclang_rt.tsan_cxx-x86_64.a";
        assert!(runtime.split(' ').all(is_linked_by));
        let others = "tsan -ltsanity libtsan.c libtsan.a/main.o -Llibtsan.a -lclang_rt.builtins";
        assert!(!others.split(' ').any(is_linked_by));
    }
}
