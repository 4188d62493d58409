//! The wrappers as `CC` and `CXX`.

use racewarden_tests::{Sandbox, compilers, is_usable};

const MAKEFILE: &str = "\
CFLAGS = -O2 -Wall -Werror -MMD
app: caller.o library.o
\t$(CC) $(LDFLAGS) $^ -o $@
check: app
\t./app
";

const CMAKE_LISTS: &str = "\
cmake_minimum_required(VERSION 3.16)
project(calls C CXX)
find_package(Threads REQUIRED)
add_library(calls SHARED library.c)
target_link_options(calls PRIVATE LINKER:--no-undefined)
add_executable(app caller.c main.cpp)
target_link_libraries(app calls Threads::Threads)
enable_testing()
add_test(NAME app COMMAND app)
";

/// The kinds of question that Autoconf's scripts ask.
const CONFIGURE: &str = r##"
links() { echo "$1" > conftest.c; $CC conftest.c -o conftest 2> conftest.err && test ! -s conftest.err; }
has() { links "char $1(void); int main(void) { return $1(); }"; }
say() { name=$1; shift; if "$@"; then echo "$name: yes"; else echo "$name: no"; fi; }
preprocesses() { echo "#include <$1>" | $CC -E - > /dev/null 2>&1; }

say works links 'int main(void) { return sizeof(long); }'
./conftest; echo "sizeof long: $?"
say nonsense links 'choke me'
say memcpy has memcpy
say pthread_create has pthread_create
say no_such_function has no_such_function
say stdio.h preprocesses stdio.h
say no_such.h preprocesses no_such.h
say -qversion $CC -qversion 2> /dev/null
"##;

#[test]
fn make() {
    if !is_usable("make") {
        return;
    }
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox.write("Makefile", MAKEFILE);
        sandbox.assert_one_race("make -j2 CC=racewarden-cc check", "library.c");
        assert_eq!(sandbox.read("caller.d"), "caller.o: caller.c in_turn.h\n");
    }
}

#[test]
fn cmake() {
    if !is_usable("cmake") || !is_usable("make") {
        return;
    }
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox.write("CMakeLists.txt", CMAKE_LISTS);
        sandbox.write("main.cpp", "int *made_early = new int;\n");

        sandbox
            .sh("CC=racewarden-cc CXX=racewarden-c++ cmake -B out")
            .quiet();
        sandbox.sh("cmake --build out").quiet();
        sandbox.assert_one_race("sh -c 'cd out && ctest'", "library.c");
    }
}

#[test]
fn configure_gets_the_same_answers() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox.script("configure", CONFIGURE);
        let answers = |cc: &str| {
            sandbox
                .sh(&format!("CC='{cc} -w -pthread' ./configure"))
                .ok()
        };
        let wrapped = answers("racewarden-cc")
            .prints("works: yes")
            .prints("no_such_function: no");
        assert_eq!(wrapped.stdout, answers(compiler.cc).stdout);
    }
}
