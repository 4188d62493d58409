//! The user's own line, where it calls a prebuilt library that calls the runtime.

use racewarden_tests::Sandbox;

#[test]
fn thread_starts_and_waits_inside_libstdcxx_show_their_callers() {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden c++ -g -O2 own_lines.cpp").quiet();
    let outcome = sandbox.sh("racewarden run --json results.json -- ./a.out");
    let results = sandbox.results();
    assert_eq!(results.kinds(), ["data-race", "deadlock"], "{outcome}");
    let missing = results.sites_missing(&sandbox.path("own_lines.cpp"));
    assert_eq!(missing, [0; 0], "{outcome}");
}

#[test]
fn an_access_inside_a_library_shows_its_caller_and_keeps_its_fingerprint() {
    let sandbox = Sandbox::default();
    sandbox.write(
        "wipe.c",
        "#include <string.h>\nint wipe(char *text, int size) { return !memset(text, 0, size); }",
    );
    sandbox.write(
        "user.c",
        r#"#include <pthread.h>
int wipe(char *, int), turn, wiper;
char text[8];
void await(int mine) { while (__atomic_load_n(&turn, __ATOMIC_RELAXED) != mine) {} }
void clear(void) {
  wipe(text, 8); // <- site
}
void *write_text(void *_) {
  await(!wiper);
  text[0] = 1; // <- site
  __atomic_store_n(&turn, 1, __ATOMIC_RELAXED);
  return _;
}
int main(int count, char **_) {
  pthread_t thread;
  wiper = count == 1;
  pthread_create(&thread, 0, write_text, 0);
  await(wiper);
  clear();
  __atomic_store_n(&turn, 1, __ATOMIC_RELAXED);
  return pthread_join(thread, 0);
}"#,
    );
    sandbox.sh("gcc -shared -fPIC wipe.c -o libwipe.so").quiet();
    sandbox.sh("racewarden cc -g user.c ./libwipe.so").quiet();
    sandbox.assert_one_race("./a.out", "user.c");
    let later = sandbox.results();
    sandbox
        .sh("racewarden run --json results.json -- ./a.out earlier")
        .exits(66);
    assert_eq!(
        later.findings()[0]["fingerprint"],
        sandbox.results().findings()[0]["fingerprint"]
    );
}
