//! Workflow commands, which GitHub Actions turns into annotations on the lines of a pull request.

use racewarden_gate::Standing;
use racewarden_report::text::{self, Words};

use crate::Report;
use crate::location::{own_frame, primary};

/// One command a line. A step shows few annotations, so findings in the baseline get none.
pub fn render(report: Report<'_>) -> String {
    let results = &report.merged.results;
    let mut page = String::new();
    for gap in &report.merged.gaps {
        page += &format!("::error title=Racewarden::{}\n", data(&text::escape(gap)));
    }
    for finding in &results.findings {
        let level = match report.policy.standing(finding) {
            Standing::Fails => "error",
            Standing::Tolerated => "warning",
            Standing::Known => continue,
        };
        let mut place = String::new();
        if let Some(frame) = primary(finding).and_then(own_frame)
            && let Some((file, line)) = frame.file.as_ref().zip(frame.line)
        {
            place = format!("file={},line={line},", property(file));
        }
        let title = property(&format!(
            "{}: {}",
            finding.kind,
            Words::new(finding).headline()
        ));
        let details = data(text::render(finding, false).trim_end());
        page += &format!("::{level} {place}title={title}::{details}\n");
    }
    for warning in &results.warnings {
        page += &format!(
            "::warning title=Racewarden::{}\n",
            data(&text::escape(warning))
        );
    }
    page + &text::summary(results, false)
}

fn data(text: &str) -> String {
    text.replace('%', "%25")
        .replace('\r', "%0D")
        .replace('\n', "%0A")
}

fn property(text: &str) -> String {
    data(&text::escape(text))
        .replace(':', "%3A")
        .replace(',', "%2C")
}
