//! The token that names one schedule, and how a process is told to follow it.

use std::fmt;
use std::hash::Hasher;
use std::str::FromStr;

use fnv::FnvHasher;

/// The environment variable that holds the [`Token`] of the schedule that a process follows.
pub const SCHEDULE_VARIABLE: &str = "RACEWARDEN_SCHEDULE";

/// The environment variable that holds the number of steps at which a schedule is cut short.
pub const STEPS_VARIABLE: &str = "RACEWARDEN_SCHEDULE_STEPS";

/// The step limit if [`STEPS_VARIABLE`] is not set.
pub const DEFAULT_STEPS: u64 = 1_000_000;

/// The version of the rules by which a seed becomes a schedule.
const VERSION: &str = "s1";

/// `s1-SEED-DIGEST` or `s1-SEED-DIGEST-TEST`, all in hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    /// Every choice of the schedule follows from this.
    pub seed: u64,
    /// A hash of the steps that led to a finding. 0 if they are not known.
    pub digest: u32,
    /// A hash of the name of the test, if the tests of a program were explored one by one.
    pub test: Option<u32>,
}

impl Token {
    /// The hash of a test's name that goes in [`Token::test`].
    pub fn test_id(name: &str) -> u32 {
        let mut hasher = FnvHasher::default();
        hasher.write(name.as_bytes());
        let hash = hasher.finish();
        (hash ^ hash >> u32::BITS) as u32
    }
}

impl fmt::Display for Token {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, digest, test } = self;
        write!(formatter, "{VERSION}-{seed:016x}-{digest:08x}")?;
        test.map_or(Ok(()), |test| write!(formatter, "-{test:08x}"))
    }
}

impl FromStr for Token {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |part: &str, digits: usize| {
            let is_whole = part.len() == digits && part.bytes().all(|it| it.is_ascii_hexdigit());
            u64::from_str_radix(part, 16).ok().filter(|_| is_whole)
        };
        let token = |seed, digest, test: Option<&str>| {
            Some(Self {
                seed: number(seed, 16)?,
                digest: number(digest, 8)? as u32,
                test: match test {
                    Some(test) => Some(number(test, 8)? as u32),
                    None => None,
                },
            })
        };
        let is_version = |part: &str| {
            part.strip_prefix('s')
                .is_some_and(|it| it.parse::<u8>().is_ok())
        };
        let parsed = match text.trim().split('-').collect::<Vec<_>>()[..] {
            [VERSION, seed, digest] => token(seed, digest, None),
            [VERSION, seed, digest, test] => token(seed, digest, Some(test)),
            [other, ..] if other != VERSION && is_version(other) => {
                return Err("the token comes from another version of Racewarden".into());
            }
            _ => None,
        };
        parsed.ok_or_else(|| {
            format!("expected a whole token, such as {VERSION}-e220a8397b1dcdaf-5c1e0a9d")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_test_id_is_the_folded_fnv1a_hash_of_its_name() {
        assert_eq!(Token::test_id("foobar"), 0x8594_4171 ^ 0xf739_67e8);
    }

    #[test]
    fn a_token_reads_back_and_a_damaged_one_is_refused() {
        for text in [
            "s1-00000000000000ff-0000000a",
            "s1-e220a8397b1dcdaf-5c1e0a9d-00c0ffee",
        ] {
            assert_eq!(
                format!(" {text}\r\n").parse::<Token>().unwrap().to_string(),
                text
            );
            assert!(text[..text.len() - 1].parse::<Token>().is_err());
        }
        let error = |text: &str| text.parse::<Token>().unwrap_err();
        assert!(error("s2-00000000000000ff-0000000a").contains("another version"));
        assert!(error("s1-+0000000000000ff-0000000a").contains("whole token"));
        assert!(error("").contains("whole token"));
    }
}
