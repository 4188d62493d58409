//! The options that choose schedules.

use std::ffi::OsString;
use std::num::{NonZero, NonZeroU64};
use std::path::Path;
use std::str::FromStr;

use anyhow::{Result, ensure};
use racewarden_engine::schedule::Rng;
use racewarden_input::schedule::Token;

/// The options that a replay does without, and whether each takes a value.
const NOT_REPLAYED: [(&str, bool); 7] = [
    ("--explore", true),
    ("--seed", true),
    ("--shard", true),
    ("--explore-jobs", true),
    ("--explore-all", false),
    ("--replay", true),
    ("--json", true),
];

#[derive(clap::Args, Default)]
#[group(id = "exploration")]
#[command(group = clap::ArgGroup::new("schedules").args(["explore", "replay"]))]
pub struct Options {
    /// Run under this many controlled schedules, with the stale atomic loads that C++20 allows
    #[arg(long, value_name = "N")]
    explore: Option<NonZeroU64>,

    /// Which schedules to explore: each seed has its own [default: 0]
    #[arg(
        long,
        value_name = "S",
        requires = "explore",
        conflicts_with = "replay"
    )]
    seed: Option<u64>,

    /// Explore only part I, from 1, of N disjoint parts of the schedules
    #[arg(
        long,
        value_name = "I/N",
        requires = "explore",
        conflicts_with = "replay"
    )]
    shard: Option<Shard>,

    /// Run the one schedule that a finding names
    #[arg(long, value_name = "TOKEN")]
    pub(super) replay: Option<Token>,

    /// Go on exploring after a schedule has failed
    #[arg(long, requires = "explore", conflicts_with = "replay")]
    pub(super) explore_all: bool,

    /// How many schedules run at once [default: one for each core]
    #[arg(
        long,
        value_name = "N",
        requires = "explore",
        conflicts_with = "replay"
    )]
    explore_jobs: Option<NonZero<u16>>,

    /// Cut a schedule short after this many steps [default: 1000000]
    #[arg(long, value_name = "STEPS", requires = "schedules")]
    pub(super) explore_steps: Option<NonZeroU64>,
}

#[derive(Clone, Copy)]
struct Shard {
    /// From 0.
    index: u64,
    count: u64,
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (number, count) = text.split_once('/')?;
            let (index, count) = (
                number.parse::<u64>().ok()?.checked_sub(1)?,
                count.parse().ok()?,
            );
            (index < count).then_some(Self { index, count })
        };
        parse().ok_or("expected I/N with I from 1 to N, such as 2/4")
    }
}

impl Options {
    /// Whether the run is an exploration or a replay.
    pub fn is_on(&self) -> bool {
        self.explore.is_some() || self.replay.is_some()
    }

    fn shard(&self) -> Shard {
        self.shard.unwrap_or(Shard { index: 0, count: 1 })
    }

    pub fn check(&self) -> Result<()> {
        let (all, shards) = (self.explore.map_or(1, u64::from), self.shard().count);
        ensure!(
            shards <= all,
            "--explore {all} is too few schedules for {shards} shards"
        );
        Ok(())
    }

    /// How many schedules each program or test gets.
    pub(super) fn count(&self) -> u64 {
        let (all, Shard { index, count }) = (self.explore.map_or(1, u64::from), self.shard());
        all.saturating_sub(index).div_ceil(count)
    }

    /// The schedule at `position` among those, for the test that has the id `test`.
    pub(super) fn schedule(&self, position: u64, test: Option<u32>) -> Token {
        let Shard { index, count } = self.shard();
        self.replay.unwrap_or_else(|| Token {
            seed: Rng::new(self.seed.unwrap_or(0)).nth(index + position * count),
            digest: 0,
            test,
        })
    }

    pub(super) fn jobs(&self) -> usize {
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        self.explore_jobs
            .map_or_else(cores, |jobs| jobs.get().into())
    }
}

/// The command line `line`, changed to replay `token`, as a shell takes it.
pub fn replay_command(line: impl IntoIterator<Item = OsString>, token: &str) -> String {
    let mut rest = (line
        .into_iter()
        .map(|word| word.to_string_lossy().into_owned()))
    .peekable();
    let mut words: Vec<_> = rest.next().into_iter().collect();
    if words
        .iter()
        .any(|it| Path::new(it).ends_with("cargo-racewarden"))
    {
        rest.next_if_eq("racewarden");
        words = vec!["cargo".into(), "racewarden".into()];
    }
    let mut replay = Some(["--replay".to_owned(), token.to_owned()]);
    while let Some(word) = rest.next_if(|word| word != "--") {
        let name = word.split('=').next().unwrap_or_default();
        match NOT_REPLAYED.iter().find(|it| it.0 == name) {
            Some(&(_, takes_value)) => {
                rest.next_if(|_| takes_value && name == word);
                words.extend(replay.take().into_iter().flatten());
            }
            None => words.push(word),
        }
    }
    words.extend(rest);
    // No argument of a process holds a NUL, which is all that cannot be quoted.
    shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn seeds(explore: u64, shard: &str) -> Vec<u64> {
        let options = Options {
            explore: NonZero::new(explore),
            shard: Some(shard.parse().unwrap()),
            ..Options::default()
        };
        (0..options.count())
            .map(|position| options.schedule(position, None).seed)
            .collect()
    }

    #[test]
    fn shards_are_disjoint_and_make_up_the_whole() {
        let mut parts = ["1/3", "2/3", "3/3"]
            .map(|shard| seeds(100, shard))
            .concat();
        parts.sort_unstable();
        let whole: BTreeSet<_> = seeds(100, "1/1").into_iter().collect();
        assert_eq!((whole.len(), Vec::from_iter(whole)), (100, parts));
        assert!(
            ["0/3", "4/3", "1", "1/0", "a/b"]
                .iter()
                .all(|it| it.parse::<Shard>().is_err())
        );
    }

    #[test]
    fn the_replay_keeps_all_but_the_choice_of_schedules() {
        let replay = |line: &str| replay_command(line.split('|').map(Into::into), "T");
        assert_eq!(
            replay("racewarden|run|--lockset|--explore|9|--seed=1|--explore-all|--|./a b|--seed|2"),
            "racewarden run --lockset --replay T -- './a b' --seed 2"
        );
        assert_eq!(
            replay("/bin/cargo-racewarden|racewarden|test|--lib|--explore=9|--json|f|queue"),
            "cargo racewarden test --lib --replay T queue"
        );
    }
}
