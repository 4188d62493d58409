//! Benchmarks and other chores.

mod process;
mod compile;
mod workspace;
mod measure;
mod third_party;
mod bench;
mod check_traces;
mod collisions;
mod differential;
mod dist;
mod toolchains;
mod fixtures;
mod fuzz;
mod limits;
mod lock_bench;
mod merge_bench;
mod mutants;
mod packaging;
mod public_api;
mod real_programs;
mod rust_crates;

use clap::Parser;

/// Chores of the Racewarden workspace.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Chore {
    /// Measure time and memory beside the plain build, empty hooks and ThreadSanitizer
    Bench(bench::Options),
    /// Check `racewarden analyze` on a folder of traces with known answers
    CheckTraces(check_traces::Options),
    /// Check the fixtures with each compiler at each optimisation level
    Fixtures(fixtures::Options),
    /// Give a trace parser random and damaged input
    Fuzz(fuzz::Options),
    /// Count the races that are missed when both accesses come at the same instant
    Collisions,
    /// Compare the verdicts on random programs with those of a naive detector
    Differential(differential::Options),
    /// Make an archive of the commands, the runtime, the header and files for build systems
    Dist(dist::Options),
    /// Go to the documented limits, soak, and stress forks and signals
    Limits(limits::Options),
    /// Measure how time and memory grow with the number of locks
    LockBench,
    /// Measure how the gate's time grows with the number of results files
    MergeBench(merge_bench::Options),
    /// Break each order and lock of the clean fixtures, and count the races that blame the right line
    Mutants(mutants::Options),
    /// Check that each way to install Racewarden works outside the checkout
    Packaging(packaging::Options),
    /// Check that code and programs that were made for the release still work
    PublicApi(public_api::Options),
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
        Chore::CheckTraces(options) => check_traces::run(&options),
        Chore::Fixtures(options) => fixtures::run(&options),
        Chore::Fuzz(options) => fuzz::run(&options),
        Chore::Collisions => collisions::run(),
        Chore::Differential(options) => differential::run(options),
        Chore::Dist(options) => dist::run(options),
        Chore::Limits(options) => limits::run(&options),
        Chore::LockBench => lock_bench::run(),
        Chore::MergeBench(options) => merge_bench::run(&options),
        Chore::Mutants(options) => mutants::run(&options),
        Chore::Packaging(options) => packaging::run(&options),
        Chore::PublicApi(options) => public_api::run(&options),
        Chore::RealPrograms(options) => real_programs::run(&options),
        Chore::RustCrates(options) => rust_crates::run(&options),
        Chore::Launch(launch) => launch.run(),
    }
}
