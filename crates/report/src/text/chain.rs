//! Folds a stack into a chain of calls short enough to read.

use super::words::{Words, counted, function};
use crate::{Frame, Stack};

/// A longer chain shows this many calls at its inner and at its outer end.
const INNER_CALLS: usize = 16;
const OUTER_CALLS: usize = 4;

/// One link of the chain, and how many frames it stands for.
struct Link {
    text: String,
    frames: usize,
}

/// The calls of `stack`, innermost first.
///
/// A run of library frames becomes the one that the user called. The run that called the user's
/// outermost frame is left out, and a recursion is counted.
pub fn calls(words: &Words, stack: &Stack) -> Vec<String> {
    let last_own = stack.frames.iter().rposition(|frame| !frame.library);
    let links: Vec<_> = match last_own {
        Some(last) => stack.frames[..=last]
            .chunk_by(|a, b| a == b || (a.library && b.library))
            .filter_map(|run| link(words, run))
            .collect(),
        None => (stack.frames.iter())
            .map(|frame| Link {
                text: words.frame(frame),
                frames: 1,
            })
            .collect(),
    };
    shorten(links)
}

fn link(words: &Words, run: &[Frame]) -> Option<Link> {
    let outermost = run.last()?;
    let name = (outermost.library.then(|| function(outermost)).flatten())
        .unwrap_or_else(|| words.frame(outermost));
    let text = match (run.len() as u64, outermost.library) {
        (1, _) => name,
        (count, true) => {
            let more = counted(count - 1, "library frame", "library frames");
            format!("{name} [+{more}]")
        }
        (count, false) => format!("{name} [{count} times]"),
    };
    Some(Link {
        text,
        frames: run.len(),
    })
}

fn shorten(mut links: Vec<Link>) -> Vec<String> {
    if links.len() > INNER_CALLS + OUTER_CALLS + 1 {
        let middle = INNER_CALLS..links.len() - OUTER_CALLS;
        let frames = links.drain(middle).map(|link| link.frames).sum();
        let text = format!("[{frames} more frames]");
        links.insert(INNER_CALLS, Link { text, frames });
    }
    links.into_iter().map(|link| link.text).collect()
}
