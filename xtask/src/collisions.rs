//! Measures how many races go unseen when their two accesses come at the same instant.
//!
//! Each trial has a variable and two source lines of its own, so each race that is found is one
//! finding. The two threads spin on relaxed atomics to start each trial together.

use std::fmt::Write;
use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::{measure, process, workspace};

const TRIALS: usize = 500;
const RUNS: usize = 4;

/// What the main thread does to each variable before it starts the other, and what then races.
const CASES: [(&str, &str, [&str; 2]); 3] = [
    (
        "Two writes to memory that neither has touched",
        "",
        ["V = 1", "V = 2"],
    ),
    (
        "Two writes, one by the thread that wrote last",
        "V = 3",
        ["V = 1", "V = 2"],
    ),
    (
        "A read, and a write by the thread that wrote last",
        "V = 3",
        ["V = 1", "(void)V"],
    ),
];

fn program(before: &str, accesses: [&str; 2]) -> Result<String> {
    let mut text = format!(
        "#include <pthread.h>\n#include <stdatomic.h>\n\
         static volatile long cells[{TRIALS}][16];\n\
         static atomic_int arrivals;\n\
         #define V cells[trial][0]\n\
         static void meet(int count) {{\n\
           atomic_fetch_add_explicit(&arrivals, 1, memory_order_relaxed);\n\
           while (atomic_load_explicit(&arrivals, memory_order_relaxed) < 2 * count) {{}}\n\
         }}\n"
    );
    for (thread, access) in accesses.iter().enumerate() {
        writeln!(
            text,
            "static void *thread{thread}(void *arg) {{ int trial = 0, count = 0;"
        )?;
        for _ in 0..TRIALS {
            // The first meetings let both threads get going after the last report.
            writeln!(
                text,
                "for (int i = 0; i < 8; i++) meet(++count); {access}; trial++;"
            )?;
        }
        writeln!(text, "return arg; }}")?;
    }
    writeln!(
        text,
        "int main(void) {{ pthread_t other; for (int trial = 0; trial < {TRIALS}; trial++) {before};\n\
         pthread_create(&other, 0, thread1, 0); thread0(0); return pthread_join(other, 0); }}"
    )?;
    Ok(text)
}

/// Prints how many races are missed.
pub fn run() -> Result<()> {
    let (racewarden, folder) = (
        workspace::build_racewarden()?,
        workspace::output_folder("collisions")?,
    );
    let (source, built) = (folder.join("collide.c"), folder.join("collide"));
    println!("| Race | Missed |\n|---|--:|");
    for (description, before, accesses) in CASES {
        fs::write(&source, program(before, accesses)?)?;
        let mut build = Command::new(&racewarden);
        build
            .env("RACEWARDEN_CC", "clang-22")
            .args(["cc", "-O1", "-g", "-o"]);
        process::output_of(build.arg(&built).arg(&source))?;
        let mut found = 0;
        for _ in 0..RUNS {
            let run = measure::run(&built, &[""; 0], Duration::from_secs(300))?;
            ensure!(
                run.status.code() == Some(66),
                "no race was found:\n{}",
                run.stderr
            );
            found += run.stderr.matches("error[data-race]").count();
        }
        println!(
            "| {description} | {} of {} |",
            RUNS * TRIALS - found,
            RUNS * TRIALS
        );
    }
    Ok(())
}
