//! Runs the differential test on many programs.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use racewarden_differential::Campaign;

use crate::workspace;

#[derive(clap::Args)]
pub struct Options {
    /// How many programs to check
    #[arg(long, value_name = "N", default_value_t = 20_000)]
    programs: u64,
    /// The seed of the first program; the others follow it
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// The command to check [default: a release build of the checkout's]
    #[arg(long, value_name = "PATH")]
    racewarden: Option<PathBuf>,
    /// How long to shrink a program that fails
    #[arg(long, value_name = "SECONDS", default_value_t = 120)]
    shrink: u64,
}

pub fn run(options: Options) -> Result<()> {
    let campaign = Campaign {
        racewarden: &(options.racewarden).map_or_else(workspace::build_racewarden, Ok)?,
        seeds: options.seed..options.seed.saturating_add(options.programs),
        patience: Duration::from_secs(options.shrink),
        evidence: &workspace::output_folder("differential")?,
    };
    let start = Instant::now();
    let tally = campaign.run(|tally| {
        if tally.programs.is_multiple_of(1000) {
            eprintln!("{} of {}", tally.programs, options.programs);
        }
    })?;
    println!("{tally}, in {:.0} s", start.elapsed().as_secs_f64());
    Ok(())
}
