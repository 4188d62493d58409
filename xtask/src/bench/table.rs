//! Medians, ratios and geometric means, as Markdown.

use std::collections::BTreeMap;

use super::builds::Build;
use super::workloads::{Group, STARTUP, Workload};
use crate::measure::Cost;

/// Every run of one workload.
pub struct Row {
    /// What was run.
    pub workload: Workload,
    /// What each run of each build cost.
    pub costs: BTreeMap<Build, Vec<Cost>>,
}

struct Metric {
    title: &'static str,
    unit: &'static str,
    of: fn(&Cost) -> f64,
}

const METRICS: [Metric; 3] = [
    Metric {
        title: "CPU time",
        unit: "ms",
        of: |cost| cost.cpu.as_secs_f64() * 1e3,
    },
    Metric {
        title: "Wall time",
        unit: "ms",
        of: |cost| cost.wall.as_secs_f64() * 1e3,
    },
    Metric {
        title: "Peak memory",
        unit: "MiB",
        of: |cost| cost.peak_kib as f64 / 1024.0,
    },
];

const VERSUS_TITLE: &str = "Racewarden / ThreadSanitizer";

/// The median of one value or more.
pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    f64::midpoint(values[(values.len() - 1) / 2], values[values.len() / 2])
}

impl Row {
    fn median(&self, build: Build, metric: &Metric) -> f64 {
        median(self.costs[&build].iter().map(metric.of))
    }

    fn ratio(&self, (build, base): (Build, Build), metric: &Metric) -> f64 {
        self.median(build, metric) / self.median(base, metric)
    }
}

/// One table of ratios for each metric, then one of the empty program's own figures.
pub fn render(builds: &[Build], rows: &[Row]) -> String {
    let (startup, rows): (Vec<_>, Vec<_>) = rows
        .iter()
        .partition(|row| row.workload.name == STARTUP.name);
    let mut text = String::new();
    if !rows.is_empty() {
        text.extend(METRICS.iter().map(|metric| ratios(builds, &rows, metric)));
    }
    if let Some(pair) = versus(builds).filter(|_| !rows.is_empty()) {
        text += &summary(pair, &rows);
    }
    text.extend(startup.iter().map(|row| figures(builds, row)));
    text
}

/// Racewarden and ThreadSanitizer, if both were run.
fn versus(builds: &[Build]) -> Option<(Build, Build)> {
    (builds.contains(&Build::Racewarden) && builds.contains(&Build::Tsan))
        .then_some((Build::Racewarden, Build::Tsan))
}

fn ratios(builds: &[Build], rows: &[&Row], metric: &Metric) -> String {
    let instrumented = builds.iter().filter(|&&build| build != Build::Plain);
    let mut columns: Vec<_> = instrumented
        .map(|&build| (build.title(), (build, Build::Plain)))
        .collect();
    columns.extend(versus(builds).map(|pair| (VERSUS_TITLE, pair)));

    let mut heading = vec!["Workload".to_owned(), format!("Plain ({})", metric.unit)];
    heading.extend(columns.iter().map(|&(title, _)| title.to_owned()));
    let mut lines = vec![heading];
    for row in rows {
        let Workload { name, work, .. } = row.workload;
        let plain = row.median(Build::Plain, metric);
        let mut line = vec![format!("`{name}`: {work}"), number(plain)];
        line.extend((columns.iter()).map(|&(_, pair)| number(row.ratio(pair, metric))));
        lines.push(line);
    }
    let mut means = vec!["**Geometric mean**".to_owned(), String::new()];
    means.extend(
        columns
            .iter()
            .map(|&(_, pair)| number(mean_ratio(rows, pair, metric))),
    );
    lines.push(means);
    let title = format!("{}, as a multiple of the plain build's", metric.title);
    markdown(&title, &lines)
}

fn mean_ratio(rows: &[&Row], pair: (Build, Build), metric: &Metric) -> f64 {
    let logarithms = rows.iter().map(|row| row.ratio(pair, metric).ln());
    (logarithms.sum::<f64>() / rows.len() as f64).exp()
}

/// The geometric mean and the worst of each group.
fn summary(pair: (Build, Build), rows: &[&Row]) -> String {
    let heading = ["Group", "CPU time", "Worst", "Peak memory", "Worst"];
    let mut lines = vec![heading.map(String::from).to_vec()];
    for (group, title) in Group::ALL {
        let rows: Vec<&Row> = (rows.iter().copied())
            .filter(|row| row.workload.group == group)
            .collect();
        let figures = |metric: &Metric| {
            let ratios = rows
                .iter()
                .map(|row| (row.ratio(pair, metric), row.workload.name));
            let (worst, name) = ratios.max_by(|one, other| one.0.total_cmp(&other.0))?;
            Some([
                number(mean_ratio(&rows, pair, metric)),
                format!("`{name}` {}", number(worst)),
            ])
        };
        if let (Some(time), Some(memory)) = (figures(&METRICS[0]), figures(&METRICS[2])) {
            lines.push([&[title.to_owned()][..], &time, &memory].concat());
        }
    }
    markdown(VERSUS_TITLE, &lines)
}

fn figures(builds: &[Build], row: &Row) -> String {
    let mut heading = vec![format!("`{}`", row.workload.name)];
    heading.extend(builds.iter().map(|build| build.title().to_owned()));
    heading.extend(versus(builds).map(|_| VERSUS_TITLE.to_owned()));
    let mut lines = vec![heading];
    for metric in &METRICS {
        let mut line = vec![format!("{} ({})", metric.title, metric.unit)];
        line.extend((builds.iter()).map(|&build| number(row.median(build, metric))));
        line.extend(versus(builds).map(|pair| number(row.ratio(pair, metric))));
        lines.push(line);
    }
    markdown(&format!("Start and exit of {}", row.workload.work), &lines)
}

/// Runs differ by more than a fourth digit would show.
pub fn number(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        10.0..100.0 => format!("{value:.1}"),
        _ => format!("{value:.0}"),
    }
}

/// A titled table, padded to read well in a terminal too. The first line is the heading.
pub fn markdown(title: &str, lines: &[Vec<String>]) -> String {
    let widths: Vec<_> = (0..lines[0].len())
        .map(|column| {
            lines
                .iter()
                .map(|line| line[column].len())
                .fold(0, usize::max)
        })
        .collect();
    let pad = |line: &Vec<String>| {
        let figures = (line.iter().zip(&widths).skip(1))
            .map(|(cell, &width)| format!(" {cell:>width$} |"))
            .collect::<String>();
        format!("| {:1$} |{figures}\n", line[0], widths[0])
    };
    let mut rule: Vec<_> = widths.iter().map(|w| "-".repeat(w - 1) + ":").collect();
    rule[0] = "-".repeat(widths[0]);
    let body: String = lines[1..].iter().map(pad).collect();
    format!("### {title}\n\n{}{}{body}\n", pad(&lines[0]), pad(&rule))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const BUILDS: [Build; 3] = [Build::Plain, Build::Tsan, Build::Racewarden];

    fn row(name: &'static str, cpu_ms: [&[u64]; 3]) -> Row {
        let cost = |&ms: &u64| Cost {
            cpu: Duration::from_millis(ms),
            wall: Duration::from_millis(1),
            peak_kib: 1024,
        };
        let costs = cpu_ms.map(|runs| runs.iter().map(cost).collect());
        Row {
            workload: Workload { name, ..STARTUP },
            costs: BUILDS.into_iter().zip(costs).collect(),
        }
    }

    /// The cells after the first, on the first line that has `label`.
    fn cells<'a>(text: &'a str, label: &str) -> Vec<&'a str> {
        let line = text.lines().find(|line| line.contains(label)).unwrap();
        let cells = line.trim_matches('|').split('|');
        cells.skip(1).map(str::trim).collect()
    }

    #[test]
    fn ratios_are_of_medians_and_start_up_stays_out_of_the_mean() {
        let rows = [
            row("odd", [&[10, 900, 9], &[40, 40, 1], &[20, 20, 20]]),
            row("even", [&[10, 30], &[320, 320], &[30, 50]]),
            row(STARTUP.name, [&[1], &[15], &[3]]),
        ];
        let text = render(&BUILDS, &rows);
        assert_eq!(cells(&text, "`odd`"), ["10.0", "4.00", "2.00", "0.50"]);
        assert_eq!(cells(&text, "`even`")[..3], ["20.0", "16.0", "2.00"]);
        assert_eq!(cells(&text, "C and C++")[..2], ["0.25", "`odd` 0.50"]);
        assert_eq!(cells(&text, "Geometric"), ["", "8.00", "2.00", "0.25"]);
        assert_eq!(
            cells(&text, "CPU time (ms)"),
            ["1.00", "15.0", "3.00", "0.20"]
        );
    }
}
