//! Finds out which test is running. Nothing here runs before the process has had a finding.

mod ctest;
mod frameworks;
mod peek;

use racewarden_report::Resolver;
use racewarden_report::raw::{CtestChild, Harness, RawProcess};
use racewarden_store::history::fold_hash;
use racewarden_symbolize::Module;
use racewarden_sys::modules;

use crate::threads::THREADS;
use frameworks::Framework;

/// nextest runs each test in a process of its own, and names it in this variable.
const NEXTEST_VARIABLE: &str = "NEXTEST_TEST_NAME";
/// pytest sets this to the test's name and its phase, as in `test_a.py::test_b (call)`.
const PYTEST_PREFIX: &[u8] = b"PYTEST_CURRENT_TEST=";

/// What has been found out about the process.
pub(super) struct Tests {
    /// Set at the first finding.
    surroundings: Option<(Vec<Framework>, Option<CtestChild>)>,
    marker: Marker,
}

/// What changes from one test of the process to the next.
enum Marker {
    Nothing,
    /// The framework's pointer to the current test lies here.
    Pointer(u64),
    /// pytest's variable. These are the hashes of the environment's pointers and of the variable, when last read.
    Variable {
        pointers: u64,
        value: u64,
    },
    /// libtest starts a thread for each test.
    Thread,
}

impl Tests {
    pub const fn new() -> Self {
        Self {
            surroundings: None,
            marker: Marker::Nothing,
        }
    }

    /// Describes the process as it is now.
    pub fn process(&mut self, resolver: &mut Resolver, loaded: &[Module]) -> RawProcess {
        let (frameworks, under_ctest) = (self.surroundings)
            .get_or_insert_with(|| (frameworks::find(resolver, loaded), ctest::child()));
        let of_framework = frameworks.iter_mut().find_map(|framework| {
            let (pointer, name) = framework.current_test()?;
            Some((Marker::Pointer(pointer), framework.harness, name))
        });
        let found = of_framework.or_else(|| {
            let (marker, name) = (Marker::Nothing, std::env::var(NEXTEST_VARIABLE).ok()?);
            Some((marker, Harness::Nextest, name))
        });
        let found = found.or_else(|| {
            let (pointers, value) = (0, 0);
            let name = pytest_name(&peek::environment())?;
            Some((Marker::Variable { pointers, value }, Harness::Pytest, name))
        });
        let test = found.map(|(marker, harness, name)| {
            self.marker = marker;
            (harness, name)
        });
        RawProcess {
            arguments: ctest::strings("self", "cmdline"),
            executable: String::from_utf8_lossy(&modules::executable()).into_owned(),
            folder: ctest::link("self", "cwd").unwrap_or_default(),
            parent: std::os::unix::process::parent_id(),
            test,
            under_ctest: under_ctest.clone(),
        }
    }

    /// The stacks of a finding have shown that this is a program of libtest's.
    pub fn found_libtest(&mut self) {
        self.marker = Marker::Thread;
    }

    /// A number that differs between the tests of the process. A race in a loop asks on every round.
    pub fn current(&mut self) -> u64 {
        match &mut self.marker {
            Marker::Nothing => 0,
            Marker::Pointer(address) => peek::word(*address).unwrap_or(0),
            Marker::Variable { pointers, value } => {
                let entries = peek::environment();
                let now = entries.iter().copied().fold(0, fold_hash);
                if std::mem::replace(pointers, now) != now {
                    let name = pytest_name(&entries).unwrap_or_default();
                    *value = CtestChild::hash(&name);
                }
                *value
            }
            Marker::Thread => first_ancestor().unwrap_or(0),
        }
    }
}

fn pytest_name(environment: &[u64]) -> Option<String> {
    let is_it = |&&entry: &&u64| peek::bytes(entry, PYTEST_PREFIX.len()) == PYTEST_PREFIX;
    let value = peek::c_string(environment.iter().find(is_it)? + PYTEST_PREFIX.len() as u64)?;
    Some(value.rsplit_once(" (")?.0.into())
}

/// The thread that the main thread started, and that is the calling thread or led to it.
fn first_ancestor() -> Option<u64> {
    let table = THREADS.lock();
    // SAFETY: `pthread_self` has no precondition.
    let own = table.number(unsafe { libc::pthread_self() });
    let creator = |&number: &u64| Some(table.named(number)?.0.origin?.0).filter(|&it| it != 0);
    std::iter::successors(own, creator).last()
}
