//! The findings that a team has accepted: a text file with one a line, sorted by fingerprint.
//!
//! Only the fingerprint is compared. The rest of a line is for people, and holds nothing that
//! changes when code moves. Fingerprints scatter new lines over the file, so two branches that each
//! add one seldom touch the same place.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use racewarden_input::text_file;
use racewarden_report::{Finding, Frame, Stack, bare_function, file_name, text};

const VERSION: &str = "1";
const HEADER: &str = "\
# Findings that do not fail `racewarden gate`. Delete a line once its finding is fixed.
# Each line has a fingerprint, which alone is compared, and then a description.
";
const FINGERPRINT_DIGITS: usize = 16;
const SITES_DESCRIBED: usize = 4;
const PART_LIMIT: usize = 80;

/// A set of accepted findings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Baseline {
    /// The description for each fingerprint.
    entries: BTreeMap<String, String>,
}

impl Baseline {
    /// Reads a baseline file.
    pub fn read(path: &Path) -> Result<Self> {
        let file = path.display();
        let text =
            text_file::read(path).with_context(|| format!("cannot read the baseline {file}"))?;
        let mut baseline = Self::default();
        for (number, line) in text_file::entries(&text) {
            baseline
                .take_line(line)
                .with_context(|| format!("{file}:{number}"))?;
        }
        Ok(baseline)
    }

    pub(crate) fn fingerprints(&self) -> impl Iterator<Item = &String> {
        self.entries.keys()
    }

    fn take_line(&mut self, line: &str) -> Result<()> {
        let (first, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let rest = rest.trim_start();
        if first == "version" {
            let found = text::clip(rest, PART_LIMIT);
            ensure!(
                rest == VERSION,
                "a baseline of version {found}, where {VERSION} is understood"
            );
        } else if first.len() == FINGERPRINT_DIGITS
            && first.bytes().all(|it| it.is_ascii_hexdigit())
        {
            self.entries
                .insert(first.to_ascii_lowercase(), text::escape(rest));
        } else if ["<<<<<<<", "=======", ">>>>>>>", "|||||||"].contains(&first) {
            bail!("an unresolved merge conflict; keep the lines of both sides");
        } else {
            let found = text::clip(first, PART_LIMIT);
            bail!("`{found}` is not a fingerprint of {FINGERPRINT_DIGITS} hexadecimal digits");
        }
        Ok(())
    }

    /// Accepts findings. One that is there already keeps its description, and a line that holds
    /// the former fingerprint of one is replaced.
    pub fn accept(&mut self, findings: &[Finding]) {
        for former in findings.iter().flat_map(|it| &it.former_fingerprint) {
            self.entries.remove(former);
        }
        for finding in findings {
            let entry = self.entries.entry(text::escape(&finding.fingerprint));
            entry.or_insert_with(|| describe(finding));
        }
    }

    /// Whether the finding has been accepted.
    pub fn contains(&self, finding: &Finding) -> bool {
        (finding.fingerprints()).any(|it| self.entries.contains_key(it))
    }

    /// The line that would accept a finding.
    pub fn line_for(finding: &Finding) -> String {
        format!(
            "{} {}",
            text::escape(&finding.fingerprint),
            describe(finding)
        )
    }

    /// How many lines hold the former fingerprint of one of `findings`. Such a line accepts every
    /// problem at its sites in a dependency, whichever code calls it.
    pub fn outdated(&self, findings: &[Finding]) -> usize {
        let former = findings.iter().flat_map(|it| &it.former_fingerprint);
        let lines: BTreeSet<_> = former.filter(|it| self.entries.contains_key(*it)).collect();
        lines.len()
    }

    /// The lines that match none of `findings`.
    pub fn unseen(&self, findings: &[Finding]) -> Vec<String> {
        let seen: BTreeSet<_> = findings.iter().flat_map(Finding::fingerprints).collect();
        let entries = self.entries.iter().filter(|(it, _)| !seen.contains(it));
        entries
            .map(|(it, description)| format!("{it} {description}"))
            .collect()
    }
}

/// The file's text.
impl fmt::Display for Baseline {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "{HEADER}version {VERSION}\n")?;
        let mut entries = self.entries.iter();
        entries.try_for_each(|(it, description)| writeln!(formatter, "{it} {description}"))
    }
}

fn describe(finding: &Finding) -> String {
    let sites: BTreeSet<_> = finding.events().map(describe_site).collect();
    let sites: Vec<_> = sites.into_iter().take(SITES_DESCRIBED).collect();
    format!("{} {}", finding.kind, sites.join(" | "))
        .trim_end()
        .into()
}

/// ``drain (queue.c) `payload = 0;` ``, and for a site in a dependency `from send (main.c)`.
fn describe_site(stack: &Stack) -> String {
    let Some(site) = stack.site() else {
        return "(stack not kept)".into();
    };
    let mut parts: Vec<_> = describe_frame(site).collect();
    parts.extend((stack.source.as_ref()).map(|it| format!("`{}`", it.text.trim())));
    if let Some(caller) = stack.own_caller() {
        parts.push("from".into());
        parts.extend(describe_frame(caller));
    }
    let parts = parts.iter().map(|part| text::clip(part, PART_LIMIT));
    parts.collect::<Vec<_>>().join(" ")
}

fn describe_frame(frame: &Frame) -> impl Iterator<Item = String> {
    let function = frame.function.as_deref().map(bare_function);
    let file = frame.file.as_ref().or(frame.module.as_ref());
    (function.into_iter()).chain(file.map(|file| format!("({})", file_name(file))))
}
