//! The hardware, versions and settings that a set of figures belongs to.

use std::{fs, thread};

use anyhow::{Context, Result};

use super::Options;
use super::builds::{CLANG, FLAGS};
use super::workloads::{Source, Workload};
use crate::process::version_of;

/// A Markdown list to print under the tables.
pub fn describe(options: &Options, workloads: &[Workload]) -> Result<String> {
    let mut versions = vec![
        format!("Racewarden {}", env!("CARGO_PKG_VERSION")),
        version_of("rustc")?,
        version_of(CLANG)?,
    ];
    for workload in workloads {
        if let Source::CWith(library) = workload.source {
            versions.push(library.origin()?);
        }
    }
    Ok(format!(
        "- Method: `{}`, {} threads, scale {}, medians of {} interleaved runs\n\
         - Hardware: {}, {} cores, {:.0} GiB\n\
         - System: Linux {}, transparent huge pages: {}\n\
         - Versions: {}\n",
        FLAGS.join(" "),
        options.threads,
        options.scale,
        options.runs,
        field("/proc/cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.into()),
        thread::available_parallelism()?,
        memory_gib()?,
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
        huge_page_mode().as_deref().unwrap_or("unavailable"),
        versions.join("; "),
    ))
}

/// The value on the first `name: value` line of `file`.
fn field(file: &str, name: &str) -> Result<String> {
    fs::read_to_string(file)?
        .lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(key, _)| key.trim() == name)
        .map(|(_, value)| value.trim().to_owned())
        .with_context(|| format!("{file} has no `{name}`"))
}

fn memory_gib() -> Result<f64> {
    let total = field("/proc/meminfo", "MemTotal")?;
    Ok(total.trim_end_matches(" kB").parse::<f64>()? / f64::from(1 << 20))
}

/// The kernel lists every mode and puts the current one in brackets.
fn huge_page_mode() -> Option<String> {
    let modes = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled").ok()?;
    Some(modes.split(['[', ']']).nth(1)?.to_owned())
}
