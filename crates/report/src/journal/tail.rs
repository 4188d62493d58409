//! Follows one growing file, line by line.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::path::Path;

/// How far a file has been read. The file is not kept open, since there may be thousands.
#[derive(Default)]
pub struct Tail {
    offset: u64,
    /// The start of a line whose end has not been written.
    partial: Vec<u8>,
}

impl Tail {
    /// Passes each new whole line to `on_line`, and says whether the file had grown.
    pub fn read(&mut self, path: &Path, mut on_line: impl FnMut(&[u8])) -> io::Result<bool> {
        let metadata = path.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        if metadata.len() < self.offset {
            return Err(io::Error::other("it has been truncated"));
        }
        if metadata.len() == self.offset {
            return Ok(false);
        }
        let mut file = File::open(path)?;
        file.seek(SeekFrom::Start(self.offset))?;
        // Stopping at the length seen above keeps a busy writer from holding up the other files.
        let mut reader = BufReader::new(io::Read::take(file, metadata.len() - self.offset));
        loop {
            let before = self.partial.len();
            let outcome = reader.read_until(b'\n', &mut self.partial);
            self.offset += (self.partial.len() - before) as u64;
            outcome?;
            if !self.partial.ends_with(b"\n") {
                return Ok(true);
            }
            on_line(&std::mem::take(&mut self.partial));
        }
    }

    /// What follows the last line feed.
    pub fn unfinished_line(&self) -> Option<&[u8]> {
        (!self.partial.is_empty()).then_some(&self.partial)
    }
}
