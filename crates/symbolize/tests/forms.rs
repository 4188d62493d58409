//! Each form that debug information takes, made by the real tools.

mod support;

use support::{Program, compilers, have};

const INLINED: [&str; 2] = ["inner subject.c:9 from 8", "hidden subject.c:16 from 13"];
const SEPARATE: &str = "objcopy --only-keep-debug app app.debug; strip app";
const DEBUGLINK: &str = "objcopy --add-gnu-debuglink=app.debug app";

/// Builds the C program with `flags`, and then runs `after` on it.
fn build(compiler: &str, flags: &str, after: &str) -> Program {
    Program::build(&format!(
        "{compiler} -O2 {flags} -c main.c subject.c; {compiler} {flags} main.o subject.o -o app\n{after}"
    ))
}

#[track_caller]
fn check_everything(program: &Program) {
    program.check_frames("inlined", &INLINED);
    program.check_frames("exported", &["subject subject.c:21 from 19"]);
    assert_eq!(program.code("exported").frames[0].column, Some(3));
    program.check_global("table", "table", 64, 24);
    program.check_global("zeroed", "zeroed", 4, 0);
    program.check_global("calls", "calls", 2, 0);
}

#[test]
fn dwarf_4_and_5_at_any_address() {
    for compiler in compilers() {
        for flags in [
            "-gdwarf-4",
            "-gdwarf-5",
            "-g -O0",
            "-g -fno-pie -no-pie",
            "-g -gdwarf64",
        ] {
            check_everything(&build(compiler, flags, ""));
        }
    }
}

#[test]
fn link_time_optimisation() {
    let script = "gcc -g -c main.c; gcc -g -O2 -flto main.o subject.c -o app";
    check_everything(&Program::build(script));
}

#[test]
fn compressed_sections() {
    for format in ["zlib", "zlib-gnu", "zstd"] {
        let compress = format!("cp app plain; objcopy --compress-debug-sections={format} app");
        let program = build("gcc", "-g", &compress);
        let size = |name| program.path(name).metadata().unwrap().len();
        assert!(size("app") < size("plain"));
        check_everything(&program);
    }
}

#[test]
fn shared_library() {
    for compiler in compilers() {
        check_everything(&Program::build(&format!(
            "{compiler} -g -O2 -fPIC -shared subject.c -o libsubject.so
             {compiler} main.c -L. -lsubject -Wl,-rpath,\"$PWD\" -o app"
        )));
    }
}

#[test]
fn source_reached_through_another_folder() {
    let script = "mkdir build; cd build; gcc -g -O2 ../main.c .././subject.c -o ../app";
    check_everything(&Program::build(script));
}

#[test]
fn debuglink_in_each_of_its_places() {
    for placing in [
        "",
        "mkdir .debug; mv app.debug .debug",
        "mkdir -p \"root$PWD\"; mv app.debug \"root$PWD\"",
        "mkdir real; mv app app.debug real; ln -s real/app app",
    ] {
        let after = format!("{SEPARATE}; {DEBUGLINK}; {placing}");
        check_everything(&build("gcc", "-g", &after));
    }
}

#[test]
fn debuglink_with_another_checksum_is_refused() {
    let program = build(
        "gcc",
        "-g",
        &format!("{SEPARATE}; {DEBUGLINK}; echo >> app.debug"),
    );
    program.check_frames("inlined", &["?"]);
}

#[test]
fn build_id_folder() {
    let file = "root/.build-id/ab/cdef0123.debug";
    let after = format!("{SEPARATE}; mkdir -p root/.build-id/ab; mv app.debug {file}");
    let program = build("gcc", "-g -Wl,--build-id=0xabcdef0123", &after);
    check_everything(&program);

    program.shell(&format!(
        "gcc -g -Wl,--build-id=0xabcdef0124 main.o subject.o -o {file}"
    ));
    program.check_frames("inlined", &["?"]);
}

#[test]
fn dwz_supplementary_file() {
    if !have("dwz") {
        return;
    }
    for form in ["", "--dwarf-5"] {
        let share = format!("cp app twin; dwz {form} -m shared.debug app twin");
        let program = build("gcc", "-g", &share);
        check_everything(&program);

        program.shell("rm shared.debug");
        let innermost = &program.code("inlined").frames[0];
        assert_eq!(innermost.line, Some(9));
        assert_ne!(innermost.function.as_deref(), Some("inner"));
    }
}

#[test]
fn split_dwarf_objects() {
    for compiler in compilers() {
        for version in [4, 5] {
            let program = build(compiler, &format!("-gdwarf-{version} -gsplit-dwarf"), "");
            check_everything(&program);

            program.shell("cp main.dwo subject.dwo");
            program.check_frames("exported", &["subject subject.c:21"]);
        }
    }
}

#[test]
fn split_dwarf_package() {
    for (compiler, version, packer) in [("gcc", 4, "dwp"), ("clang-22", 5, "llvm-dwp-22")] {
        if have(compiler) && have(packer) {
            let pack = format!("{packer} -o app.dwp main.dwo subject.dwo; rm *.dwo");
            let flags = format!("-gdwarf-{version} -gsplit-dwarf");
            check_everything(&build(compiler, &flags, &pack));
        }
    }
}

#[test]
fn less_is_known_as_more_is_stripped() {
    let program = build("gcc", "-rdynamic", "");
    program.check_frames("inlined", &["hidden"]);
    program.check_global("zeroed", "zeroed", 4, 0);
    assert!(!program.code("inlined").stripped);

    program.shell("strip app");
    program.check_frames("exported", &["subject"]);
    program.check_frames("inlined", &["?"]);
    program.check_global("table", "table", 64, 24);
    assert_eq!(program.global("zeroed"), None);
    assert!(program.code("inlined").stripped);

    for replacement in ["", "mkfifo app", "touch app"] {
        program.shell(&format!("rm -f app; {replacement}"));
        program.check_frames("exported", &["?"]);
    }
}

#[test]
fn cpp_names() {
    for compiler in compilers() {
        let script = format!("{compiler} -g -O2 main.c subject.cpp -o app");
        let program = Program::build(&script);
        let frames = [
            "bank::Account<int>::deposit(int) subject.cpp:10 from 9",
            "bank::pay() subject.cpp:17 from 15",
        ];
        program.check_frames("inlined", &frames);
        program.check_global("total", "bank::total", 4, 0);
        program.check_global("calls", "bank::pay()::calls", 8, 0);
    }
}

#[test]
fn rust_names() {
    for mangling in ["", "-Csymbol-mangling-version=v0"] {
        let program = Program::build(&format!(
            "rustc --edition 2024 -g -O {mangling} -Cpanic=abort --crate-type lib --emit obj subject.rs
             gcc main.c subject.o -o app"
        ));
        let frames = [
            "subject::deposit subject.rs:14 from 13",
            "subject::pay subject.rs:20 from 19",
        ];
        program.check_frames("inlined", &frames);
        program.check_global("total", "subject::TOTAL", 8, 0);
    }
}

#[test]
fn damaged_files_still_get_an_answer() {
    let mut state = 0x2545_f491_4f6c_dd1d_u64;
    let mut random = move || {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        state as usize
    };
    for format in ["none", "zlib", "zstd"] {
        let program = build(
            "gcc",
            "-g",
            &format!("objcopy --compress-debug-sections={format} app"),
        );
        let intact = std::fs::read(program.path("app")).unwrap();
        let mut degraded = 0;
        for _ in 0..1000 {
            let mut bytes = intact.clone();
            // The debug sections, symbols and section headers fill the second half.
            for _ in 0..1 + random() % 12 {
                let index = intact.len() - 1 - random() % (intact.len() / 2);
                bytes[index] = [0, 0xff, random() as u8][random() % 3];
            }
            std::fs::write(program.path("app"), bytes).unwrap();
            let frames = program.code("inlined").frames;
            assert!(!frames.is_empty());
            assert!(program.global("table").is_none_or(|it| it.offset < it.size));
            degraded += usize::from(frames[0].line != Some(9));
        }
        assert!(
            degraded > 0,
            "the damage never reached the debug information"
        );
    }
}
