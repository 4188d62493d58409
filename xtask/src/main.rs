//! Benchmarks and other chores.

mod bench;
mod compile;
mod measure;
mod merge_bench;
mod process;
mod real_programs;
mod rust_crates;
mod third_party;
mod workspace;

use clap::Parser;

/// Chores of the Racewarden workspace.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Chore {
    /// Measure time and memory beside the plain build, empty hooks and ThreadSanitizer
    Bench(bench::Options),
    /// Measure how the gate's time grows with the number of results files
    MergeBench(merge_bench::Options),
    /// Check the verdicts on zstd and SQLite
    RealPrograms(real_programs::Options),
    /// Check the verdicts on published Rust crates and their test suites
    RustCrates(rust_crates::Options),
    #[command(name = measure::LAUNCHER, hide = true)]
    Launch(measure::Launch),
}

fn main() -> anyhow::Result<()> {
    match Chore::parse() {
        Chore::Bench(options) => bench::run(&options),
        Chore::MergeBench(options) => merge_bench::run(&options),
        Chore::RealPrograms(options) => real_programs::run(&options),
        Chore::RustCrates(options) => rust_crates::run(&options),
        Chore::Launch(launch) => launch.run(),
    }
}
