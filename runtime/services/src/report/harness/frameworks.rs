//! Reads the name of the current test from the objects of GoogleTest and Catch2.
//!
//! Their functions for this take locks, and their layouts differ between versions. But in every version
//! two neighbouring members point at objects that hold the same name, so that pair is searched for.

use racewarden_report::raw::Harness;
use racewarden_report::{Resolver, file_name};
use racewarden_symbolize::Module;

use super::peek::{cxx_string, word, words};

const WORD: u64 = size_of::<u64>() as u64;

/// `UnitTest::GetInstance()::instance`, which points at a `UnitTestImpl`.
const UNIT_TEST: &str = "_ZZN7testing8UnitTest11GetInstanceEvE8instance";
const UNIT_TEST_VTABLE: &str = "_ZTVN7testing8UnitTestE";
/// `currentContext`, which is or points at a `Context`, which points at a `RunContext`.
const CATCH_CONTEXTS: [&str; 2] = [
    "_ZN5Catch15IMutableContext14currentContextE",
    "_ZN5Catch7Context14currentContextE",
];

/// How many words are searched of the global, of the object that has the pair, and of a library's data.
const GLOBAL_WORDS: usize = 10;
const RUNNER_WORDS: usize = 128;
const DATA_WORDS: usize = 2048;

/// A framework that the process has.
pub struct Framework {
    pub harness: Harness,
    global: u64,
    /// Where the two pointers lie, once they have been found.
    pair: Option<u64>,
}

/// Searches the executable, which comes first, and the libraries whose names suggest a framework.
pub fn find(resolver: &mut Resolver, modules: &[Module]) -> Vec<Framework> {
    let is_framework = |module: &&Module| {
        let name = file_name(&String::from_utf8_lossy(&module.path)).to_lowercase();
        (["gtest", "gmock", "catch"].iter()).any(|it| name.contains(it))
    };
    let libraries = modules.iter().skip(1).filter(is_framework);
    let mut found = Vec::new();
    for module in modules.first().into_iter().chain(libraries) {
        let mut address = |symbol| resolver.variable_address(module, symbol);
        let unit_test = address(UNIT_TEST).or_else(|| instance(module, address(UNIT_TEST_VTABLE)?));
        let context = CATCH_CONTEXTS.into_iter().find_map(address);
        for (harness, global) in [(Harness::GoogleTest, unit_test), (Harness::Catch2, context)] {
            found.extend(global.map(|global| Framework {
                harness,
                global,
                pair: None,
            }));
        }
    }
    found
}

/// The global of a stripped library that has this table of virtual functions.
fn instance(module: &Module, vtable: u64) -> Option<u64> {
    let last = module.end / WORD;
    let addresses = (last.saturating_sub(DATA_WORDS as u64)..last).map(|index| index * WORD);
    (addresses.rev()).find(|&address| word(address) == Some(vtable + 2 * WORD))
}

fn may_be_pointer(word: u64) -> bool {
    word > 0xffff && word >> 47 == 0 && word.is_multiple_of(WORD)
}

impl Framework {
    /// The test's name, and the address of a pointer that is different for each test.
    pub fn current_test(&mut self) -> Option<(u64, String)> {
        self.pair = self.pair.or_else(|| self.search());
        let pair = self.pair?;
        let name = self.name(&words(pair, 2))?;
        match self.harness {
            Harness::GoogleTest => Some((pair + WORD, name)),
            _ => Some((pair, name)),
        }
    }

    fn search(&self) -> Option<u64> {
        let mut runners = words(self.global, GLOBAL_WORDS);
        if self.harness == Harness::Catch2 {
            runners.extend(words(*runners.first()?, GLOBAL_WORDS));
        }
        runners.retain(|&it| may_be_pointer(it));
        runners.into_iter().find_map(|runner| {
            let members = words(runner, RUNNER_WORDS);
            let index = members.windows(2).position(|it| self.name(it).is_some())?;
            Some(runner + index as u64 * WORD)
        })
    }

    fn name(&self, pair: &[u64]) -> Option<String> {
        let &[first, second] = pair else { return None };
        // The pointers of a vector may be a word apart, and any string would then be compared with itself.
        if !may_be_pointer(first) || !may_be_pointer(second) || first.abs_diff(second) <= WORD {
            return None;
        }
        if self.harness == Harness::GoogleTest {
            // A `TestSuite` has its name after its vtable. A `TestInfo` has that name and then its own.
            let (suite, size) = cxx_string(second)?;
            (may_be_pointer(word(first)?) && cxx_string(first + WORD)?.0 == suite).then_some(())?;
            return Some(format!("{suite}.{}", cxx_string(second + size)?.0));
        }
        // A tracker has the name after its vtable. The test starts with it, or in version 3 points at it.
        let (name, _) = cxx_string(second + WORD)?;
        let has_name = |address| cxx_string(address).is_some_and(|it| it.0 == name);
        (has_name(first) || has_name(word(first)?)).then_some(name)
    }
}
