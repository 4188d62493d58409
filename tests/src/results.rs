//! The results file, read as plain JSON so that the tests pin its format.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;

/// A results file.
pub struct Results(pub Value);

impl Results {
    /// What is wrong, unless the findings have one cause of this `kind` that blames the lines of `source`
    /// which end in `// <- cause`.
    pub fn fault_in_cause(&self, source: &Path, kind: &str) -> Option<String> {
        let field = |name: &str| -> BTreeSet<&str> {
            let values = self.findings().iter().map(|it| it["cause"][name].as_str());
            values.map(|it| it.unwrap_or("none")).collect()
        };
        let (text, name) = (std::fs::read_to_string(source).unwrap(), source.file_name());
        let marked = (1..)
            .zip(text.lines())
            .filter(|it| it.1.ends_with("// <- cause"));
        let marked: BTreeSet<u64> = marked.map(|it| it.0).collect();
        let stacks = self
            .findings()
            .iter()
            .flat_map(|it| it["stacks"].as_array().unwrap());
        let own_line = |stack: &Value| {
            let mut frames = stack["frames"].as_array()?.iter();
            frames.find(|it| it["file"].as_str().and_then(|it| Path::new(it).file_name()) == name)?["line"].as_u64()
        };
        let blamed: BTreeSet<u64> = stacks
            .filter(|it| it["role"] == "cause")
            .filter_map(own_line)
            .collect();
        (field("kind") != BTreeSet::from([kind]) || field("id").len() != 1 || blamed != marked)
            .then(|| {
                format!(
                    "the causes {:?} {:?} blame lines {blamed:?}",
                    field("kind"),
                    field("id")
                )
            })
    }

    /// Reads one, and asserts its version.
    #[track_caller]
    pub fn read(path: &Path) -> Self {
        let text = std::fs::read(path).expect("no results file");
        let json: Value = serde_json::from_slice(&text).unwrap();
        assert_eq!(json["version"], 1);
        Self(json)
    }

    /// The findings.
    pub fn findings(&self) -> &[Value] {
        self.0["findings"].as_array().unwrap()
    }

    /// The kind of each finding.
    pub fn kinds(&self) -> Vec<&str> {
        self.findings()
            .iter()
            .map(|finding| finding["kind"].as_str().unwrap())
            .collect()
    }

    /// The lines of the source file called `name` that some stack shows.
    pub fn lines_shown(&self, name: &str) -> BTreeSet<u64> {
        let stacks = self
            .findings()
            .iter()
            .flat_map(|it| it["stacks"].as_array().unwrap());
        stacks
            .flat_map(|stack| stack["frames"].as_array().unwrap())
            .filter(|frame| Path::new(frame["file"].as_str().unwrap_or_default()).ends_with(name))
            .filter_map(|frame| frame["line"].as_u64())
            .collect()
    }

    /// The lines of a source file that end in `// <- site` and that no stack shows.
    pub fn sites_missing(&self, source: &Path) -> Vec<u64> {
        let shown = self.lines_shown(source.file_name().unwrap().to_str().unwrap());
        let text = std::fs::read_to_string(source).unwrap();
        let sites = (1..)
            .zip(text.lines())
            .filter(|(_, line)| line.ends_with("// <- site"));
        sites
            .map(|(number, _)| number)
            .filter(|number| !shown.contains(number))
            .collect()
    }
}
