//! Holds a results file to the faults that the naive detector found.

use serde_json::Value;

use crate::naive::Faults;

/// The file whose lines the interpreter's call sites name.
pub const PROGRAM_FILE: &str = "program.txt";

/// Programs take their locks in any order, and the naive detector knows nothing of that.
const OTHER_ANALYSIS: &str = "lock-order-inversion";

/// The line of the program that a stack was taken at.
fn line_of(stack: &Value) -> Option<usize> {
    let is_site = |it: &&Value| {
        it["file"]
            .as_str()
            .is_some_and(|it| it.ends_with(PROGRAM_FILE))
    };
    let frame = stack["frames"].as_array()?.iter().find(is_site)?;
    Some(frame["line"].as_u64()? as usize)
}

/// The first way in which `results` differ from `faults`.
pub fn difference(results: &Value, faults: &Faults) -> Option<String> {
    if results["complete"] != true || results["warnings"] != Value::Array(Vec::new()) {
        let (reason, warnings) = (&results["incomplete"], &results["warnings"]);
        return Some(format!(
            "the check fell short: {reason}, with the warnings {warnings}"
        ));
    }
    let mut differences = Vec::new();
    let mut reported = Vec::new();
    for finding in results["findings"].as_array().into_iter().flatten() {
        let kind = finding["kind"].as_str().unwrap_or_default();
        if kind == OTHER_ANALYSIS {
            continue;
        }
        let [Some(line), Some(earlier)] = [0, 1].map(|it| line_of(&finding["stacks"][it])) else {
            return Some(format!(
                "a {kind} does not name two steps: {}",
                finding["message"]
            ));
        };
        reported.push(line);
        let complaint = match faults.get(&(line - 1)).filter(|fault| fault.kind == kind) {
            None => "a false alarm",
            Some(fault) if !fault.earlier.contains(&(earlier - 1)) => "the wrong earlier step",
            Some(_) => continue,
        };
        let text = format!("{complaint}: a {kind} is reported at line {line}, with line {earlier}");
        differences.push((line, text));
    }
    for (step, fault) in faults {
        let line = step + 1;
        if fault.is_required && !reported.contains(&line) {
            let earlier: Vec<_> = fault.earlier.iter().map(|step| step + 1).collect();
            let kind = fault.kind;
            let text = format!("a miss: line {line} has a {kind} with lines {earlier:?}");
            differences.push((line, text));
        }
    }
    differences.into_iter().min().map(|(_, text)| text)
}
