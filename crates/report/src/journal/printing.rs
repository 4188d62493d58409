//! Lets a process wait until the command has printed its finding, so that the finding appears among the
//! output of the test that ran into it.
//!
//! Two files lie beside the journal's folder. A process appends a byte to the first, and waits for the
//! second to be as long. The command lengthens the second after it has read the journals.

use std::fs::{File, Permissions};
use std::io::{self, Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

const ASKED: &str = "asked";
const PRINTED: &str = "printed";

/// The command may be stopped, or blocked on its output.
const PATIENCE: Duration = Duration::from_secs(2);
const NAP: Duration = Duration::from_micros(500);

/// The command's side.
pub struct Requests {
    asked: File,
    printed: File,
    answered: u64,
}

impl Requests {
    /// Makes the files for the journal in `folder`, which a process of any user may use.
    pub fn new(folder: &Path) -> io::Result<Self> {
        let create = |name, mode| {
            let file = File::create(folder.with_extension(name))?;
            file.set_permissions(Permissions::from_mode(mode))?;
            io::Result::Ok(file)
        };
        Ok(Self {
            asked: create(ASKED, 0o666)?,
            printed: create(PRINTED, 0o644)?,
            answered: 0,
        })
    }

    /// Runs `print`, and then lets go the processes that were waiting before it. Tells whether any was.
    pub fn serve(&mut self, print: impl FnOnce()) -> bool {
        let asked = self.asked.metadata().map_or(0, |it| it.len());
        print();
        let is_new = asked > self.answered && self.printed.set_len(asked).is_ok();
        self.answered = self.answered.max(asked);
        is_new
    }
}

/// Waits until the command has printed what is in the journals of `folder`. After an error it is of no
/// use to wait again.
pub fn wait(folder: &Path) -> io::Result<()> {
    let mut asked = (File::options().append(true)).open(folder.with_extension(ASKED))?;
    asked.write_all(b".")?;
    let (ticket, printed) = (asked.stream_position()?, folder.with_extension(PRINTED));
    drop(asked);
    let start = Instant::now();
    while printed.metadata()?.len() < ticket {
        if start.elapsed() > PATIENCE {
            return Err(io::ErrorKind::TimedOut.into());
        }
        std::thread::sleep(NAP);
    }
    Ok(())
}
