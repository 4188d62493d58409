//! Opens the traces that commands are given.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use racewarden_report::text;

/// A trace that takes less time than this gets no progress bar.
const PATIENCE: Duration = Duration::from_millis(300);

const BAR: &str = "{msg} [{wide_bar}] {bytes}/{total_bytes}, {eta} left";
const COUNTER: &str = "{msg} {bytes}, {bytes_per_sec}";

/// A trace's bytes. Reading them for long shows a progress bar, if standard error is a terminal.
pub struct Source {
    /// What messages call it.
    pub name: String,
    bytes: Box<dyn Read>,
    len: Option<u64>,
    position: u64,
    opened_at: Instant,
    bar: Option<ProgressBar>,
}

impl Source {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let (name, bytes, len): (_, Box<dyn Read>, _) = if path == "-" {
            ("standard input".into(), Box::new(io::stdin()), None)
        } else {
            let name = path.display().to_string();
            let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
            let len = file.metadata().ok().filter(|it| it.is_file());
            (name, Box::new(file), len.map(|it| it.len()))
        };
        Ok(Self {
            name,
            bytes,
            len,
            position: 0,
            opened_at: Instant::now(),
            bar: None,
        })
    }

    fn new_bar(&self) -> ProgressBar {
        let (bar, template) = match self.len {
            Some(len) => (ProgressBar::new(len), BAR),
            None => (ProgressBar::no_length(), COUNTER),
        };
        let style = ProgressStyle::with_template(template).expect("the template is right");
        bar.with_style(style.progress_chars("=> "))
            .with_message(text::clip(&self.name, 40))
            .with_elapsed(self.opened_at.elapsed())
            .with_finish(ProgressFinish::AndClear)
    }
}

impl Read for Source {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.bytes.read(into)?;
        self.position += count as u64;
        match &self.bar {
            Some(bar) => bar.set_position(self.position),
            None if self.opened_at.elapsed() > PATIENCE => self.bar = Some(self.new_bar()),
            None => {}
        }
        Ok(count)
    }
}

/// Refuses an output that is one of the traces.
pub fn spare(traces: &[PathBuf], output: &Path) -> Result<()> {
    let identity = |path: &Path| {
        let file = path.metadata().ok().filter(|it| it.is_file())?;
        Some((file.dev(), file.ino()))
    };
    let target = identity(output);
    ensure!(
        target.is_none() || traces.iter().all(|trace| identity(trace) != target),
        "{} is a trace to read, and would be overwritten",
        output.display()
    );
    Ok(())
}
