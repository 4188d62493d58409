use super::*;
use crate::cc::words;

fn parse(line: &str) -> Invocation {
    Invocation::parse(words(line)).unwrap()
}

#[track_caller]
fn check_kept(line: &str, expected: &str) {
    assert_eq!(parse(line).with_added(Vec::new()), words(expected));
}

#[test]
fn an_unknown_file_is_a_source_unless_it_is_linked() {
    for line in ["-c a.ixx", "a.ixx", "-c a.new"] {
        assert!(parse(line).has_source, "{line}");
    }
    for line in ["a.new", "libc.so.6 a.o", "-c a.s"] {
        assert!(!parse(line).has_source, "{line}");
    }
}

#[test]
fn thread_sanitizers_runtime_is_dropped_from_every_link() {
    check_kept("a.o -ltsan -l tsan -l m", "a.o -l m");
    check_kept(
        "-shared a.o -Wl,-l,tsan,-lm -Xlinker -ltsan",
        "-shared a.o -Wl,-lm",
    );
    check_kept("-shared a.o -o libtsan.so", "-shared a.o -o libtsan.so");
}

#[test]
fn products() {
    let table: [(Product, &[&str]); 6] = [
        (
            Product::Nothing,
            &[
                "",
                "-v",
                "--version a.c",
                "-dumpmachine",
                "-print-file-name=libc.so",
                "a.c -o",
            ],
        ),
        (
            Product::Nothing,
            &[
                "-o a.c",
                "-Wl,--version",
                "-static -v",
                "-fsanitize=address -v",
            ],
        ),
        (
            Product::Text,
            &["-E a.c", "-c -M a.c", "-MM -shared a.c", "-E -"],
        ),
        (
            Product::Unlinked,
            &[
                "-c a.c",
                "-S a.c",
                "-fsyntax-only a.c",
                "a.h",
                "-x c++-header a.c",
                "-static -c a.c",
            ],
        ),
        (
            Product::Relocatable,
            &["-r a.o", "-nostdlib -Wl,-r a.o", "-static -r a.o"],
        ),
        (
            Product::SharedLibrary,
            &["-shared a.c", "-Xlinker -shared a.o"],
        ),
    ];
    let executables = [
        "a.c",
        "-v a.o",
        "-MD -MF -c a.c",
        "-lmain",
        "a.h a.c",
        "-xc -",
        "-xc a.h",
    ];
    for (product, lines) in table
        .into_iter()
        .chain([(Product::Executable, &executables[..])])
    {
        for line in lines {
            assert_eq!(parse(line).product, product, "{line}");
        }
    }
}

#[test]
fn sources_are_told_by_extension_or_by_x() {
    for line in [
        "a.cpp",
        "a.o b.c",
        "-x c a.txt",
        "-xc++ -",
        "--language=c a",
        "-- a.c",
    ] {
        assert!(parse(line).has_source, "{line}");
    }
    for line in [
        "a.o",
        "a.S",
        "a.o -o a.c",
        "-xassembler a.c",
        "-xc -xnone a",
        "-include a.h a.s",
    ] {
        assert!(!parse(line).has_source, "{line}");
    }
}

#[test]
fn the_users_thread_sanitizer_is_dropped() {
    check_kept(
        "-fsanitize=thread -static-libtsan -shared-libsan a.c",
        "a.c",
    );
    check_kept(
        "-fsanitize=null,thread,shift a.c",
        "-fsanitize=null,shift a.c",
    );
    check_kept(
        "-fsanitize=null -shared-libsan a.c",
        "-fsanitize=null -shared-libsan a.c",
    );
    check_kept("-o -fsanitize=thread a.c", "-o -fsanitize=thread a.c");
}

#[test]
fn the_last_word_on_the_thread_sanitizer_decides() {
    assert!(!parse("-c a.c -fsanitize=thread -fno-sanitize=thread").may_generate_code());
    assert!(!parse("-c a.c -fno-sanitize=all").may_generate_code());
    assert!(parse("-c a.c -fno-sanitize=all -fsanitize=thread").may_generate_code());
}

#[test]
fn refusals_name_the_flag() {
    for (line, flag) in [
        ("-static a.c", "-static:"),
        ("a.o -static-pie", "-static-pie:"),
        ("-c -fsanitize=undefined,address a.c", "-fsanitize=address"),
    ] {
        let error = Invocation::parse(words(line)).unwrap_err().to_string();
        assert!(error.contains(flag), "{error}");
    }
    assert!(!parse("-fsanitize=address -fno-sanitize=address a.c").has_other_sanitizer);
}

#[test]
fn shared_libraries_may_leave_symbols_undefined() {
    for spelling in [
        "-Wl,--no-undefined",
        "-Wl,-z,defs",
        "-Wl,-zdefs",
        "-z defs",
        "-Wl,-z -Wl,defs",
        "-Xlinker -z -Xlinker defs",
        "-Xlinker --no-undefined",
    ] {
        check_kept(&format!("-shared {spelling} a.o"), "-shared a.o");
        check_kept(&format!("{spelling} a.o"), &format!("{spelling} a.o"));
    }
    check_kept(
        "-shared -Wl,-z,now,-z,defs,-O1 -z relro a.o",
        "-shared -Wl,-z,now,-O1 -z relro a.o",
    );
}

#[test]
fn added_flags_come_before_a_double_dash() {
    assert_eq!(
        parse("-c -- a.c").with_added(words("-g")),
        words("-c -g -- a.c")
    );
}

#[test]
fn executables_may_not_hide_the_runtime() {
    check_kept(
        "a.o -Wl,--exclude-libs,ALL -Wl,-O1,--exclude-libs=ALL",
        "a.o -Wl,-O1",
    );
    for line in [
        "a.o -Wl,--exclude-libs,libz.a",
        "-shared a.o -Wl,--exclude-libs,ALL",
    ] {
        check_kept(line, line);
    }
}
