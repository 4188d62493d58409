//! The first programs of `cargo xtask differential`.

use std::path::Path;
use std::time::Duration;

use racewarden_differential::Campaign;
use racewarden_tests::bin_folder;

const PROGRAMS: u64 = 600;

#[test]
fn verdicts_equal_the_naive_detectors() {
    let campaign = Campaign {
        racewarden: &bin_folder().join("racewarden"),
        seeds: 0..PROGRAMS,
        patience: Duration::from_secs(60),
        evidence: &Path::new(env!("CARGO_TARGET_TMPDIR")).join("differential"),
    };
    let tally = (campaign.run(|_| {})).unwrap_or_else(|error| panic!("{error:#}"));
    println!("{tally}");
    // Agreement would mean little if the generator stopped making either kind of program.
    assert!(tally.clean_programs >= PROGRAMS / 10, "{tally}");
    assert!(tally.faults >= 3 * PROGRAMS, "{tally}");
}
