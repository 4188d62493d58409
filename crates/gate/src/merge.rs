//! Merges results files, one at a time, so that memory goes only to the distinct findings.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use racewarden_report::results::{Incomplete, Results, Stats};
use racewarden_report::suppress::{Rule, Suppressions, Usage};
use racewarden_report::{Finding, Kind};

/// The results of many runs as one.
pub struct Merged {
    /// Each problem once, sorted by kind and place. Complete only if every file is.
    pub results: Results,
    /// The files that were read.
    pub files: Vec<PathBuf>,
    /// A line for each file whose run may have missed findings, with its name and the cause.
    pub gaps: Vec<String>,
    /// The files in which a deadlock ended a process.
    pub deadlocked: Vec<PathBuf>,
}

impl Merged {
    /// Reads results files, and the `.json` files in and below folders. Any that cannot be read is
    /// an error, and so is a folder without one.
    ///
    /// Findings that `rules` cover are left out. Source paths become relative to `root`, or failing
    /// that to the checkout in which their run was made.
    pub fn read(paths: &[PathBuf], rules: Vec<Rule>, root: Option<&Path>) -> Result<Self> {
        let files = list(paths)?;
        let mut merger = Merger::new(rules, root);
        for file in &files {
            let results = Results::read(file)
                .with_context(|| format!("cannot read the results file {}", file.display()))?;
            merger.add(file, results);
        }
        Ok(merger.finish(files))
    }
}

/// The files that `paths` name, each once.
fn list(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths {
        if path.is_dir() {
            let before = files.len();
            walk(path, &mut files)?;
            let folder = path.display();
            ensure!(
                files.len() > before,
                "the folder {folder} holds no results file (*.json)"
            );
        } else {
            files.push(path.clone());
        }
    }
    let mut seen = HashSet::new();
    files.retain(|file| seen.insert(file.canonicalize().unwrap_or_else(|_| file.clone())));
    ensure!(!files.is_empty(), "no results file was given");
    Ok(files)
}

fn walk(folder: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    let entries =
        fs::read_dir(folder).and_then(|entries| entries.map(|it| Ok(it?.path())).collect());
    let entries: BTreeSet<PathBuf> =
        entries.with_context(|| format!("cannot list the folder {}", folder.display()))?;
    for path in entries {
        // A link to a folder is followed, unless it leads back to one that is being walked.
        if path.is_dir() {
            let target = path.canonicalize().ok();
            if !folder
                .ancestors()
                .any(|it| it.canonicalize().ok() == target)
            {
                walk(&path, files)?;
            }
        } else if path
            .extension()
            .is_some_and(|it| it.eq_ignore_ascii_case("json"))
        {
            files.push(path);
        }
    }
    Ok(())
}

struct Merger<'a> {
    merged: Merged,
    root: Option<&'a Path>,
    suppressions: Suppressions,
    /// The index of each finding, by its kind, its fingerprint, and how many earlier findings of the
    /// same file had that fingerprint. Findings that one run told apart thus stay apart.
    findings: HashMap<(Kind, String, usize), usize>,
    warnings: HashSet<String>,
    /// The index of each suppression, by its text: its file may lie elsewhere on each machine.
    usage_indices: HashMap<String, usize>,
}

impl<'a> Merger<'a> {
    fn new(rules: Vec<Rule>, root: Option<&'a Path>) -> Self {
        let mut results = Results::new(Vec::new(), Vec::new(), Stats::default());
        (results.complete, results.incomplete) = (true, None);
        let mut suppressions = Suppressions::new();
        suppressions.add(rules);
        Self {
            merged: Merged {
                results,
                files: Vec::new(),
                gaps: Vec::new(),
                deadlocked: Vec::new(),
            },
            root,
            suppressions,
            findings: HashMap::new(),
            warnings: HashSet::new(),
            usage_indices: HashMap::new(),
        }
    }

    fn add(&mut self, file: &Path, run: Results) {
        match run.incomplete {
            Some(reason) => self.gap(file, reason, &reason.to_string()),
            None if run.complete => {}
            None => self.gap(
                file,
                Incomplete::Failed,
                "it does not say that its run was complete",
            ),
        }
        let deadlocked = run.findings.iter().any(|it| it.kind == Kind::Deadlock);
        if deadlocked {
            self.merged.deadlocked.push(file.into());
        }
        let roots = [self.root, run.root.as_deref().map(Path::new)];
        let mut occurrences = HashMap::new();
        for finding in run.findings {
            let kind = finding.kind;
            let Some(mut finding) = self.suppressions.apply_to_saved(finding) else {
                if kind == Kind::Deadlock {
                    self.gap(
                        file,
                        Incomplete::Deadlocked,
                        &Incomplete::Deadlocked.to_string(),
                    );
                }
                continue;
            };
            shorten_paths(&mut finding, roots);
            let occurrence = occurrences.entry(finding.fingerprint.clone()).or_insert(0);
            self.add_finding(finding, *occurrence);
            *occurrence += 1;
        }
        for mut snapshot in run.snapshots {
            shorten_paths(&mut snapshot, roots);
            self.merged.results.snapshots.push(snapshot);
        }
        // A deadlock explains a status by itself.
        let failure = run
            .status
            .filter(|&status| status != 0 && !deadlocked)
            .map(|status| format!("{}: the command ended with status {status}", file.display()));
        let warnings = run.warnings.into_iter().chain(failure);
        let new = warnings.filter(|warning| self.warnings.insert(warning.clone()));
        self.merged.results.warnings.extend(new);
        self.add_usage(run.suppressions);
        self.merged.results.stats.add(&run.stats);
    }

    fn gap(&mut self, file: &Path, reason: Incomplete, cause: &str) {
        let gap = format!("the results in {} are incomplete: {cause}", file.display());
        if self.merged.gaps.last() != Some(&gap) {
            self.merged.gaps.push(gap);
        }
        self.merged.results.mark_incomplete(reason);
    }

    fn add_finding(&mut self, finding: Finding, occurrence: usize) {
        let findings = &mut self.merged.results.findings;
        match self
            .findings
            .entry((finding.kind, finding.fingerprint.clone(), occurrence))
        {
            Entry::Occupied(entry) => findings[*entry.get()].merge(&finding),
            Entry::Vacant(entry) => {
                entry.insert(findings.len());
                findings.push(finding);
            }
        }
    }

    fn add_usage(&mut self, usage: Vec<Usage>) {
        let all = &mut self.merged.results.suppressions;
        for usage in usage {
            let index = *self
                .usage_indices
                .entry(usage.rule.clone())
                .or_insert(all.len());
            match all.get_mut(index) {
                Some(first) => first.matched = first.matched.saturating_add(usage.matched),
                None => all.push(usage),
            }
        }
    }

    fn finish(mut self, files: Vec<PathBuf>) -> Merged {
        self.add_usage(self.suppressions.usage());
        let results = &mut self.merged.results;
        results.stats.suppressed = results
            .stats
            .suppressed
            .saturating_add(self.suppressions.suppressed_count());
        results.findings.sort_by_cached_key(|finding| {
            let site = finding.events().next().and_then(|stack| stack.site());
            let place = site.map(|site| (site.file.clone(), site.line));
            (finding.kind, place, finding.fingerprint.clone())
        });
        Merged {
            files,
            ..self.merged
        }
    }
}

fn shorten_paths(finding: &mut Finding, roots: [Option<&Path>; 2]) {
    for repeat in &mut finding.repeats {
        shorten_paths(repeat, roots);
    }
    let frames = finding
        .stacks
        .iter_mut()
        .flat_map(|stack| &mut stack.frames);
    for file in frames.filter_map(|frame| frame.file.as_mut()) {
        let below = |root| Path::new(file).strip_prefix(root).ok()?.to_str();
        if let Some(relative) = roots.into_iter().flatten().find_map(below) {
            *file = relative.to_owned();
        }
    }
}
